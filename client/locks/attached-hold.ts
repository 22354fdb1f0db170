import type { ClientReadableStream, ServiceError } from '@grpc/grpc-js';
import { EndReason, type HoldResponse } from '../../proto/gen/tallylock/v1/lock_pb.ts';
import { acquire, type AcquireFields, type Connection } from './acquire.ts';
import type { Attempt, Channel } from '../channel.ts';
import { TallylockError } from '../errors.ts';
import { guardHold, readReleaseStatus, releaseHold } from './hold-calls.ts';
import { deadlineOf, Hold, type Granted } from './hold.ts';
import { LOCKS } from '../methods.ts';
import type { GuardItem, Keys, LockOptions, LossReason, ReleaseStatus } from '../types.ts';

/** A stream whose first message has come. What follows is kept until someone listens. */
interface Opened {
  readonly stream: ClientReadableStream<HoldResponse>;
  readonly reply: HoldResponse;
  readonly sentAt: number;
  listen(listener: (news: News) => void): void;
}

type News = HoldResponse | 'closed';

const END_REASONS: Record<number, LossReason> = {
  [EndReason.RELEASED]: 'released',
  [EndReason.MAX_HOLD]: 'max-hold',
  [EndReason.REVOKED]: 'revoked',
  [EndReason.SHUTDOWN]: 'shutdown',
};

/** How long a release waits for a sidecar that has already let the hold run out. */
const LAST_WORD_MS = 1_000;

/** Lasts as long as its stream: the sidecar renews it, and frees it when this process dies. */
class AttachedHold extends Hold {
  readonly #channel: Channel;
  readonly #stream: Opened['stream'];
  #streaming = true;

  constructor(channel: Channel, granted: Granted & Opened) {
    super(granted);
    this.#channel = channel;
    this.#stream = granted.stream;
    this.extend(deadlineOf(granted.sentAt, granted.reply));
    granted.listen((news) => {
      if (news !== 'closed' && !news.ended) return this.extend(deadlineOf(granted.sentAt, news));
      this.#streaming = false;
      if (this.released) return;
      // The sidecar frees the key as soon as it sees the stream go, so no validity remains.
      this.lose(news === 'closed' ? 'disconnected' : (END_REASONS[news.ended] ?? 'expired'));
    });
  }

  guard(): Promise<GuardItem[]> {
    return guardHold(this.#channel, this.id);
  }

  protected async sendRelease(value: string | undefined): Promise<ReleaseStatus> {
    const leftMs = this.loss ? 0 : this.validUntil - performance.now();
    try {
      if (value !== undefined && leftMs > 0)
        return await releaseHold(this.#channel, this.id, value);
      const attempt = { timeoutMs: Math.max(leftMs, LAST_WORD_MS) };
      return await this.#channel.attempt(LOCKS.release, { hold: this.id, value }, attempt).then(
        readReleaseStatus,
        // The work ended inside its validity or it did not. Either way, no stream means no hold.
        () => (leftMs > 0 ? 'released' : 'lost'),
      );
    } finally {
      if (this.#streaming) this.#stream.cancel();
    }
  }
}

export async function takeAttachedHold(
  connection: Connection,
  lock: string,
  keys: Keys,
  options: LockOptions,
): Promise<Hold> {
  const { channel } = connection;
  const granted = await acquire(connection, lock, keys, options, (request, attempt) =>
    open(channel, request, attempt),
  );
  return new AttachedHold(channel, granted).orThrowIfLate();
}

function open(
  channel: Channel,
  request: AcquireFields,
  { signal, timeoutMs }: Attempt,
): Promise<Opened> {
  return new Promise((resolve, reject) => {
    const sentAt = performance.now();
    const stream = channel.stream(LOCKS.hold, request);
    const backlog: News[] = [];
    let listener: ((news: News) => void) | undefined;

    const stopWaiting = (): void => {
      clearTimeout(timer);
      signal?.removeEventListener('abort', abort);
    };
    const fail = (error: unknown): void => {
      stopWaiting();
      stream.cancel();
      reject(error);
    };
    const abort = (): void => fail(signal?.reason);
    const timer = setTimeout(() => fail(channel.timedOut()), timeoutMs);
    signal?.addEventListener('abort', abort);

    const listen = (next: (news: News) => void): void => {
      listener = next;
      backlog.forEach(next);
    };
    stream.on('data', (reply: HoldResponse) => {
      if (listener) return listener(reply);
      listener = (news) => backlog.push(news);
      stopWaiting();
      resolve({ stream, reply, sentAt, listen });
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
