// What the API's and the admin HTTP servers share.
import { createServer, type IncomingMessage, type ServerResponse } from 'node:http';
import { CLOSE_GRACE_MS, listenOnPort, type Listener } from '../listen.ts';

const LOOPBACK_HOST = /^(localhost\.?|127(\.\d{1,3}){3}|\[::1\])(:\d+)?$/i;

/** Longer than clients keep an idle connection, so that they are the ones to close it. */
const KEEP_ALIVE_MS = 120_000;

export async function serveHttp(
  { host, port, flag }: { host: string; port: number; flag: string },
  handle: (request: IncomingMessage, response: ServerResponse) => void,
): Promise<Listener> {
  const server = createServer({ keepAliveTimeout: KEEP_ALIVE_MS, requestTimeout: 30_000 }, handle);
  return {
    port: await listenOnPort(server, host, port, flag),
    async close() {
      const force = setTimeout(() => server.closeAllConnections(), CLOSE_GRACE_MS);
      await new Promise((resolve) => server.close(resolve));
      clearTimeout(force);
    },
  };
}

/**
 * Why the request may come from a web page, if it may. A page on another origin must send
 * `Origin`, and one that points its own DNS name at loopback still sends that name as `Host`.
 */
export function signOfBrowser({ headers }: IncomingMessage): string | undefined {
  if (headers.origin !== undefined) return 'requests with an Origin header are refused';
  if (!LOOPBACK_HOST.test(headers.host ?? '')) return 'Host must be localhost or 127.0.0.1';
  return undefined;
}

export function pathOf({ url = '' }: IncomingMessage): string {
  return url.split('?', 1)[0] ?? '';
}

export function respond(
  response: ServerResponse,
  status: number,
  contentType: string,
  body: string,
): void {
  response.writeHead(status, {
    'content-type': contentType,
    'content-length': Buffer.byteLength(body),
    'x-content-type-options': 'nosniff',
  });
  response.end(body);
}

export function respondJson(response: ServerResponse, status: number, body: unknown): void {
  respond(response, status, 'application/json', `${JSON.stringify(body)}\n`);
}
