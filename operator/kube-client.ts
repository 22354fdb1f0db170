import type { IncomingMessage } from 'node:http';
import * as http from 'node:http';
import * as https from 'node:https';
import { createInterface } from 'node:readline';
import { text } from 'node:stream/consumers';
import { KubeConfig, type V1Status } from '@kubernetes/client-node';
import { KubeError, type Kube, type Method, type WatchEvent } from './kube.ts';

const REQUEST_TIMEOUT_MS = 10_000;

/** The server is asked to end each watch after this long, so a longer one has gone silent. */
const WATCH_MS = 30_000;

/** The pod's service account, or `KUBECONFIG` outside a cluster. */
export function loadKubeConfig(): KubeConfig {
  const config = new KubeConfig();
  try {
    config.loadFromDefault();
  } catch (cause) {
    const file = process.env.KUBECONFIG || '~/.kube/config';
    throw new Error(`cannot read ${file} as a kubeconfig: ${(cause as Error).message}`, { cause });
  }
  // The library's last resort is an unauthenticated port on this machine, which is nobody's wish.
  if (config.getCurrentContext() === 'loaded-context' || !config.getCurrentCluster()) {
    throw new Error('found no cluster: run the operator in a pod, or set KUBECONFIG');
  }
  return config;
}

/**
 * The library finds the server and the credentials. Its generated calls have no deadline and open
 * a connection each, and its watch hides what a callback throws, so the requests are made here.
 */
export function connectKube(config: KubeConfig, watchMs: number = WATCH_MS): Kube {
  const { server = '', proxyUrl } = config.getCurrentCluster() ?? {};
  const transport = server.startsWith('https:') ? https : http;
  const agent = new transport.Agent({ keepAlive: true, timeout: watchMs * 2 });

  async function send(
    method: Method,
    path: string,
    body: object | undefined,
    signal: AbortSignal,
  ): Promise<IncomingMessage> {
    const type = method === 'PATCH' ? 'application/merge-patch+json' : 'application/json';
    const options: https.RequestOptions = {
      method,
      signal,
      headers: { accept: 'application/json', 'content-type': type, 'user-agent': 'tallylock' },
    };
    // For every request, because service account tokens rotate.
    await config.applyToHTTPSOptions(options);
    if (!proxyUrl) options.agent = agent;
    const response = await new Promise<IncomingMessage>((resolve, reject) => {
      transport
        .request(server.replace(/\/$/, '') + path, options, resolve)
        .on('error', reject)
        .end(body && JSON.stringify(body));
    });
    const status = response.statusCode ?? 0;
    if (status < 300) return response;
    throw new KubeError(status, `${method} ${path}: ${explanation(await text(response))}`);
  }

  return {
    async request<T>(method: Method, path: string, body?: object): Promise<T> {
      const deadline = AbortSignal.timeout(REQUEST_TIMEOUT_MS);
      try {
        return JSON.parse(await text(await send(method, path, body, deadline))) as T;
      } catch (cause) {
        if (cause instanceof KubeError) throw cause;
        const why = deadline.aborted ? 'no reply in time' : (cause as Error).message;
        throw new Error(`${method} ${path} on the API server ${server} failed: ${why}`, { cause });
      }
    },

    async watch<T>(
      path: string,
      resourceVersion: string,
      onEvent: (event: WatchEvent<T>) => void,
      signal: AbortSignal,
    ): Promise<void> {
      const query = new URLSearchParams({
        watch: 'true',
        allowWatchBookmarks: 'true',
        resourceVersion,
        timeoutSeconds: String(Math.ceil(watchMs / 1000)),
      });
      const cut = new AbortController();
      const end = (): void => cut.abort();
      const silence = setTimeout(end, watchMs * 1.5);
      signal.addEventListener('abort', end);
      try {
        const response = await send('GET', `${path}?${query}`, undefined, cut.signal);
        for await (const line of createInterface({ input: response })) {
          const event = JSON.parse(line) as WatchEvent<T> | { type: 'ERROR'; object: V1Status };
          if (event.type !== 'ERROR') onEvent(event);
          else throw new KubeError(event.object.code ?? 500, event.object.message ?? line);
        }
      } catch (error) {
        if (signal.aborted) return;
        throw cut.signal.aborted ? new Error(`the watch of ${path} went silent`) : error;
      } finally {
        clearTimeout(silence);
        signal.removeEventListener('abort', end);
        end();
      }
    },
  };
}

function explanation(body: string): string {
  try {
    return (JSON.parse(body) as V1Status).message ?? body;
  } catch {
    return body;
  }
}
