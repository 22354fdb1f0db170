import { EndReason, type ReleaseResponse } from '../../proto/gen/tallylock/v1/lock_pb.ts';
import type { Channel } from '../channel.ts';
import { LOCKS } from '../methods.ts';
import { isUnanswered } from '../retry.ts';
import { newsRead } from '../timing.ts';
import type { Keys, LockOptions, LossReason, ReleaseStatus } from '../types.ts';
import { takeHold, type Connection } from './acquire.ts';
import { isPlain, readReleaseStatus, releaseHold, type ReleaseFields } from './hold-calls.ts';
import { openHoldStream, type HoldStream } from './hold-stream.ts';
import type { Hold } from './hold-types.ts';
import { GrantedHold, type Granted } from './hold.ts';

const END_REASONS: Record<number, LossReason> = {
  [EndReason.RELEASED]: 'released',
  [EndReason.MAX_HOLD]: 'max-hold',
  [EndReason.REVOKED]: 'revoked',
  [EndReason.SHUTDOWN]: 'shutdown',
};

/** How long a release that has nothing to lose waits for a connection, and at least for a reply. */
const LAST_WORD_MS = 2_000;

/** Lasts as long as its stream: the sidecar renews it, and frees it when this process dies. */
class AttachedHold extends GrantedHold {
  readonly #channel: Channel;
  readonly #stream: HoldStream;
  #streamEnd: LossReason | undefined;
  /** A release was sent for this hold, or may have been by a call with the same `requestId`. */
  #mayRepeat: boolean;

  constructor(channel: Channel, granted: Granted & HoldStream, hasRequestId: boolean) {
    super(channel, granted);
    this.#mayRepeat = hasRequestId;
    this.#channel = channel;
    this.#stream = granted;
    granted.listen((news) => {
      if (news !== 'closed' && !news.ended) return this.hear(news);
      this.#streamEnd ??=
        news === 'closed' ? 'disconnected' : (END_REASONS[news.ended] ?? 'expired');
      // The sidecar frees the key as soon as it sees the stream go, so no validity remains.
      if (!this.released) this.lose(this.#streamEnd);
    });
  }

  protected async sendRelease(fields: ReleaseFields, leftMs: number): Promise<ReleaseStatus> {
    // Synchronous work does not hear of an end that came while it ran.
    await newsRead();
    // The sidecar would take this for a repeat of somebody else's release, whoever has come since.
    if (this.#streamEnd === 'released' && !this.#mayRepeat) return 'lost';
    this.#mayRepeat = true;
    const lasted = leftMs > 0 && !this.#streamEnd;
    try {
      const plain = isPlain(fields);
      const answer = await (plain || this.loss ? this.#ask(fields, leftMs) : this.#store(fields));
      if (answer === 'released' && !this.#broke) return answer;
      if (answer === 'lost') return answer;
      // What became of the stream after the work had ended matters only to what was to be stored.
      const isStored = plain || answer === 'expired';
      if (lasted && isStored && this.#streamEnd !== 'revoked') return 'released';
      if (answer !== 'released') return answer ?? 'lost';
      // Version 0.1.0 takes a broken stream for a release, and says so whoever has come since.
      return (await this.#channel.apiLevel().catch(() => 1)) > 1 ? answer : 'lost';
    } finally {
      if (!this.#streamEnd) this.#stream.cancel();
    }
  }

  get #broke(): boolean {
    return this.#streamEnd !== undefined && this.#streamEnd !== 'released';
  }

  /** The caller must learn whether its value was stored, so this tries as long as any call. */
  async #store(fields: ReleaseFields): Promise<ReleaseStatus> {
    try {
      return await releaseHold(this.#channel, fields);
    } catch (error) {
      // What it gave was refused, but the hold still ends by its holder's own act.
      if (!isUnanswered(error)) await this.#ask({ hold: this.id }, LAST_WORD_MS);
      throw error;
    }
  }

  /** Gives nothing if the sidecar cannot be reached, or cannot reach the store. */
  async #ask(fields: ReleaseFields, leftMs: number): Promise<ReleaseStatus | undefined> {
    const channel = this.#channel;
    const timeoutMs = Math.max(leftMs, LAST_WORD_MS);
    const attempt = (): Promise<ReleaseResponse> =>
      channel.attempt(LOCKS.release, fields, { timeoutMs });
    return channel
      .retry(attempt, undefined, { waitsUntil: 0, retryMs: LAST_WORD_MS })
      .then(readReleaseStatus, () => undefined);
  }
}

export function takeAttachedHold(
  connection: Connection,
  lock: string,
  keys: Keys,
  options: LockOptions,
): Promise<Hold> {
  const { channel } = connection;
  return takeHold(connection, lock, keys, options, {
    // Whatever else ends the stream, such as this process's death, must not pass for a release.
    send: (request, attempt) =>
      openHoldStream(channel, { ...request, explicitRelease: true }, attempt),
    hold: (granted) => new AttachedHold(channel, granted, Boolean(options.requestId)),
  });
}
