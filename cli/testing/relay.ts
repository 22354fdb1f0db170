// A port that stays the same while the server behind it is replaced.
import { connect, createServer, type Socket } from 'node:net';
import { listenOnPort, LOOPBACK } from '../../sidecar/listen.ts';

export interface Relay {
  readonly port: number;
  /** Breaks the open connections, and leads new ones to this loopback port. */
  leadTo(target: number): void;
}

export async function startRelay(): Promise<Relay> {
  const sockets = new Set<Socket>();
  let target = 0;
  const server = createServer({ noDelay: true }, (near) => {
    const far = connect({ host: LOOPBACK, port: target, noDelay: true });
    const join = (from: Socket, to: Socket): void => {
      sockets.add(from);
      // A socket that fails also closes.
      from.on('error', () => {}).pipe(to);
      from.on('close', () => {
        sockets.delete(from);
        to.destroySoon();
      });
    };
    join(near, far);
    join(far, near);
  });
  return {
    port: await listenOnPort(server, LOOPBACK, 0, 'the ports that this machine gives out'),
    leadTo(port) {
      target = port;
      for (const socket of sockets) socket.destroy();
    },
  };
}
