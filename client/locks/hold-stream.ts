// The `Hold` call, up to its first message.
import type { ServiceError } from '@grpc/grpc-js';
import type { HoldResponse, LockService } from '../../proto/gen/tallylock/v1/lock_pb.ts';
import type { Attempt, Channel, Request } from '../channel.ts';
import { TallylockError } from '../errors.ts';
import { LOCKS } from '../methods.ts';
import { startTimeout } from '../timing.ts';

type News = HoldResponse | 'closed';

/** A stream whose first message has come. What follows is kept until someone listens. */
export interface HoldStream {
  readonly reply: HoldResponse;
  readonly sentAt: number;
  listen(listener: (news: News) => void): void;
  cancel(): void;
}

export function openHoldStream(
  channel: Channel,
  request: Request<typeof LockService.method.hold>,
  { signal, timeoutMs }: Attempt & { readonly timeoutMs: number },
): Promise<HoldStream> {
  return new Promise((resolve, reject) => {
    signal?.throwIfAborted();
    const sentAt = performance.now();
    const stream = channel.stream(LOCKS.hold, request);
    const backlog: News[] = [];
    let listener: ((news: News) => void) | undefined;

    const stopWaiting = (): void => {
      stopTimeout();
      signal?.removeEventListener('abort', abort);
    };
    const cancel = (): void => stream.cancel();
    const fail = (error: unknown): void => {
      stopWaiting();
      cancel();
      reject(error);
    };
    const abort = (): void => fail(signal?.reason);
    const stopTimeout = startTimeout(timeoutMs, () => fail(channel.timedOut()));
    signal?.addEventListener('abort', abort);

    const listen = (next: (news: News) => void): void => {
      listener = next;
      backlog.forEach(next);
    };
    stream.on('data', (reply: HoldResponse) => {
      if (listener) return listener(reply);
      listener = (news) => backlog.push(news);
      stopWaiting();
      resolve({ reply, sentAt, listen, cancel });
    });
    stream.on('error', (error: ServiceError) =>
      listener ? listener('closed') : fail(channel.explain(error)),
    );
    stream.on('end', () => {
      if (listener) return listener('closed');
      // grpc-js ends a failed stream before it reports the error.
      setImmediate(fail, new TallylockError('unavailable', 'the sidecar gave no answer'));
    });
  });
}
