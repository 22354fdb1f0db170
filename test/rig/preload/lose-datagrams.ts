// Preloaded into a process, loses every datagram that it sends or is sent, with no error.
import { Socket } from 'node:dgram';

const emit = Socket.prototype.emit as (event: string, ...args: unknown[]) => boolean;

Object.assign(Socket.prototype, {
  send(...args: unknown[]) {
    const done = args.at(-1);
    if (typeof done === 'function') process.nextTick(done, null);
  },
  emit(this: Socket, event: string, ...args: unknown[]) {
    return event !== 'message' && emit.call(this, event, ...args);
  },
});
