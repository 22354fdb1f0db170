import { pathOf, respond, serveHttp, signOfBrowser } from './replies.ts';
import { LOOPBACK, type Listener } from '../listen.ts';
import type { Metrics } from '../metrics.ts';

const TEXT = 'text/plain; charset=utf-8';

export interface AdminOptions {
  readonly podIp: string | undefined;
  readonly port: number;
  readonly metrics: Pick<Metrics, 'registry'>;
  /** Why the sidecar is not ready, if it is not. */
  problem(): string | undefined;
  /** More of the same, by path. */
  readonly probes?: Readonly<Record<string, () => string | undefined>>;
}

export function serveAdmin(options: AdminOptions): Promise<Listener> {
  const { podIp, port, metrics, problem } = options;
  const probes = new Map(
    Object.entries({
      '/healthz': (): undefined => undefined,
      '/readyz': problem,
      ...options.probes,
    }),
  );
  return serveHttp({ host: podIp ?? LOOPBACK, port, flag: '--admin-port' }, (request, response) => {
    // On the pod's address, probes and scrapers come under any name.
    const sign = podIp === undefined && signOfBrowser(request);
    if (sign) return respond(response, 403, TEXT, `${sign}\n`);
    const path = pathOf(request);
    if (probes.has(path)) {
      const reason = probes.get(path)?.();
      return respond(response, reason === undefined ? 200 : 503, TEXT, `${reason ?? 'ok'}\n`);
    }
    if (path !== '/metrics') {
      return respond(response, 404, TEXT, 'this port serves /healthz, /readyz and /metrics\n');
    }
    void metrics.registry.metrics().then(
      (text) => respond(response, 200, metrics.registry.contentType, text),
      (error: unknown) => respond(response, 500, TEXT, `${String(error)}\n`),
    );
  });
}
