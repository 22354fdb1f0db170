// Binding, with errors that say what to change.
import { once } from 'node:events';
import { lstat, unlink } from 'node:fs/promises';
import { connect, type AddressInfo, type Server } from 'node:net';
import { quote, TallylockError } from '../core/errors.ts';

export const LOOPBACK = '127.0.0.1';

/** How long a closing server lets its last replies travel before it cuts the connections. */
export const CLOSE_GRACE_MS = 3000;

/** The kernel would cut a longer path short, and bind a different one. */
const MAX_SOCKET_PATH_BYTES = 103;

export interface Listener {
  readonly port: number;
  close(): Promise<void>;
}

export function cannotListen(where: string, flag: string, cause: unknown): TallylockError {
  const { code, message } = cause as NodeJS.ErrnoException;
  const advice: Partial<Record<string, string>> = {
    EADDRINUSE: `it is in use, perhaps by another Tallylock; stop that, or change ${flag}`,
    EACCES: `permission denied; change ${flag}`,
    EADDRNOTAVAIL: 'this machine has no such address; check --pod-ip',
  };
  const reason = advice[code ?? ''] ?? message;
  return new TallylockError('unavailable', `cannot listen on ${where}: ${reason}`, { cause });
}

/** Returns the port, which is a free one when 0 was asked for. */
export async function listenOnPort(
  server: Server,
  host: string,
  port: number,
  flag: string,
): Promise<number> {
  try {
    await once(server.listen({ host, port, backlog: 4096 }), 'listening');
  } catch (cause) {
    throw cannotListen(`${host}:${port}`, flag, cause);
  }
  return (server.address() as AddressInfo).port;
}

export async function listenOnSocket(server: Server, path: string): Promise<void> {
  try {
    if (Buffer.byteLength(path) > MAX_SOCKET_PATH_BYTES) {
      throw new Error(`a socket's path has at most ${MAX_SOCKET_PATH_BYTES} bytes`);
    }
    await removeIfStale(path);
    // The app often runs as another user; the folder's permissions say who may connect.
    await once(server.listen({ path, readableAll: true, writableAll: true }), 'listening');
  } catch (cause) {
    throw cannotListen(quote(path), '--socket', cause);
  }
}

/** A killed sidecar leaves its socket behind. Nothing else is ever removed. */
async function removeIfStale(path: string): Promise<void> {
  const found = await lstat(path).catch(() => undefined);
  if (!found) return;
  if (!found.isSocket()) throw new Error('something other than a socket is there');
  const probe = connect({ path });
  try {
    await once(probe, 'connect');
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code === 'ECONNREFUSED') await unlink(path);
  } finally {
    probe.destroy();
  }
}
