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
}

export function serveAdmin({ podIp, port, metrics, problem }: AdminOptions): Promise<Listener> {
  return serveHttp({ host: podIp ?? LOOPBACK, port, flag: '--admin-port' }, (request, response) => {
    // On the pod's address, probes and scrapers come under any name.
    const sign = podIp === undefined && signOfBrowser(request);
    if (sign) return respond(response, 403, TEXT, `${sign}\n`);
    switch (pathOf(request)) {
      case '/healthz':
        return respond(response, 200, TEXT, 'ok\n');
      case '/readyz': {
        const reason = problem();
        return respond(response, reason === undefined ? 200 : 503, TEXT, `${reason ?? 'ok'}\n`);
      }
      case '/metrics':
        return void metrics.registry.metrics().then(
          (text) => respond(response, 200, metrics.registry.contentType, text),
          (error: unknown) => respond(response, 500, TEXT, `${String(error)}\n`),
        );
      default:
        return respond(response, 404, TEXT, 'this port serves /healthz, /readyz and /metrics\n');
    }
  });
}
