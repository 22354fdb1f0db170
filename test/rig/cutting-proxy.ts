// Stands between a gRPC client, in any language, and a sidecar, and breaks their connection at a
// chosen message. A message here is an HTTP/2 frame of a call: headers, data or trailers.
import { once } from 'node:events';
import { connect, createServer, type AddressInfo, type Socket } from 'node:net';

export interface Cut {
  /** Counted from 1, in both directions together, from the call of `arm`. */
  readonly message: number;
  /** `before` loses that message. `after` delivers it, and cuts before anything can follow. */
  readonly when: 'before' | 'after';
}

export interface CuttingProxy {
  /** As `host:port`. */
  readonly address: string;
  /** Cuts once, at this point. Without one it only stops waiting to. */
  arm(cut?: Cut): void;
  /** The cut that was last armed, in words, once it has happened. */
  readonly struck: string | undefined;
  /** Breaks the open connections now. With `sidecar`, the client's end stays open until it sends. */
  cut(side?: 'both' | 'sidecar'): void;
  /** How many HTTP/2 pings the sidecar has answered. */
  readonly pingsAnswered: number;
  /** While set, new connections are closed at once. */
  refusing: boolean;
  close(): Promise<void>;
}

const PREFACE_BYTES = 24;
const FRAME_HEADER_BYTES = 9;
const KINDS = ['data', 'headers'];
const [PING, ACK] = [6, 1];

export async function startCuttingProxy(target: string): Promise<CuttingProxy> {
  const [host, port] = target.split(':');
  const pairs = new Set<{ app: Socket; sidecar: Socket }>();
  let armed: Cut | undefined;
  let messages = 0;

  const server = createServer({ noDelay: true }, (app) => {
    if (proxy.refusing) return void app.destroy();
    const sidecar = connect({ host, port: Number(port), noDelay: true });
    const pair = { app, sidecar };
    pairs.add(pair);
    // What was passed on before the cut still arrives.
    const end = () => [app, sidecar].forEach((socket) => socket.destroySoon());
    const pass = (from: Socket, to: Socket, name: string, skip: number) =>
      readFrames(from, skip, (frame, kind) => {
        if (!to.writable) return end();
        if (from === sidecar && frame[3] === PING && frame[4] === ACK) proxy.pingsAnswered++;
        const cut = kind && ++messages === armed?.message ? armed : undefined;
        if (cut?.when !== 'before') to.write(frame);
        if (!cut) return;
        proxy.struck = `${cut.when} message ${cut.message}, ${kind} from the ${name}`;
        end();
      });
    pass(app, sidecar, 'client', PREFACE_BYTES);
    pass(sidecar, app, 'sidecar', 0);
    for (const socket of [app, sidecar]) socket.on('error', () => {}).on('close', end);
    app.on('close', () => pairs.delete(pair));
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');

  const proxy = {
    address: `127.0.0.1:${(server.address() as AddressInfo).port}`,
    struck: undefined as string | undefined,
    pingsAnswered: 0,
    refusing: false,
    arm(cut?: Cut) {
      [armed, messages] = [cut, 0];
      if (cut) proxy.struck = undefined;
    },
    cut(side = 'both') {
      for (const { app, sidecar } of pairs) {
        if (side === 'both') app.destroy();
        else sidecar.removeAllListeners('close');
        sidecar.destroy();
      }
    },
    async close() {
      proxy.cut();
      await new Promise((resolve) => server.close(resolve));
    },
  };
  return proxy;
}

/**
 * Runs the scenario with a cut before and after its first message, then its second, and so on,
 * until it gets through whole. It calls `arm` where the cuts may begin, and `proxy.arm()` where
 * they must end. Gives the number of cuts; a failure names the one that caused it.
 */
export async function cutAtEveryMessage(
  proxy: CuttingProxy,
  scenario: (arm: () => void, name: string) => Promise<void>,
): Promise<number> {
  for (let cuts = 0; cuts < 400; cuts++) {
    const cut: Cut = { message: 1 + (cuts >> 1), when: cuts % 2 ? 'after' : 'before' };
    proxy.arm();
    try {
      await scenario(() => proxy.arm(cut), `${cut.when}-${cut.message}`);
    } catch (error) {
      (error as Error).message = `cut ${proxy.struck ?? 'nowhere'}: ${(error as Error).message}`;
      throw error;
    }
    if (!proxy.struck) return cuts;
  }
  throw new Error('the scenario never ran out of messages');
}

/** `kind` is set for the frames of calls. The first `skip` bytes are passed on as one piece. */
function readFrames(socket: Socket, skip: number, take: (frame: Buffer, kind?: string) => void) {
  let pending = Buffer.alloc(0);
  socket.on('data', (chunk) => {
    pending = Buffer.concat([pending, chunk]);
    while (pending.length >= FRAME_HEADER_BYTES) {
      const size = skip || FRAME_HEADER_BYTES + pending.readUIntBE(0, 3);
      if (pending.length < size) return;
      take(pending.subarray(0, size), skip ? undefined : KINDS[pending[3]]);
      pending = pending.subarray(size);
      skip = 0;
    }
  });
}
