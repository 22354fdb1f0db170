// The peer port on UDP.
import { randomBytes } from 'node:crypto';
import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { isIP, isIPv6 } from 'node:net';
import type { Peer, Peers } from '../../core/locks/api.ts';
import type { Item } from '../../core/table.ts';
import { keyOf, seal, unseal } from './datagram.ts';
import { cannotListen, type Listener } from '../listen.ts';

/** Core ignores a repeat however late it comes; dropping recent ones here spares it the work. */
const REMEMBERED_NONCES = 1024;

export type DatagramOutcome = 'sent' | 'unsent' | 'received' | 'dropped';

export interface PeerPortOptions {
  readonly host: string;
  readonly port: number;
  receive(message: unknown): void;
  count(outcome: DatagramOutcome): void;
}

export const NO_PEERS: Peers = { self: undefined, send() {} };

export async function openPeerPort(options: PeerPortOptions): Promise<Peers & Listener> {
  const { host, receive, count } = options;
  const secret = randomBytes(16).toString('base64url');
  const key = keyOf(secret);
  const seen = new Set<string>();
  const socket = createSocket(isIPv6(host) ? 'udp6' : 'udp4', (datagram) => {
    const opened = unseal(key, datagram);
    if (!opened || seen.has(opened.nonce)) return count('dropped');
    if (seen.size >= REMEMBERED_NONCES) seen.delete(seen.values().next().value as string);
    seen.add(opened.nonce);
    count('received');
    receive(opened.message);
  });
  try {
    await once(socket.bind(options.port, host), 'listening');
  } catch (cause) {
    socket.close();
    throw cannotListen(`UDP ${host}:${options.port}`, '--peer-port', cause);
  }
  socket.on('error', () => count('dropped'));
  const { port } = socket.address();

  return {
    port,
    self: { address: `${isIPv6(host) ? `[${host}]` : host}:${port}`, secret },
    send(to: Peer, message: Item) {
      try {
        const target = parseAddress(to.address);
        const datagram = seal(keyOf(to.secret), message);
        if (!target || !datagram) return count('unsent');
        socket.send(datagram, target.port, target.ip, (error) => count(error ? 'unsent' : 'sent'));
      } catch {
        count('unsent');
      }
    },
    close: () => new Promise((resolve) => socket.close(resolve)),
  };
}

/** The address comes from the store, so it is never looked up: only a literal IP will do. */
export function parseAddress(address: string): { ip: string; port: number } | undefined {
  const [, v6, v4, digits] = /^(?:\[(.+)\]|([\d.]+)):(\d{1,5})$/.exec(address) ?? [];
  const ip = v6 ?? v4 ?? '';
  const port = Number(digits);
  return isIP(ip) !== 0 && port >= 1 && port <= 65_535 ? { ip, port } : undefined;
}
