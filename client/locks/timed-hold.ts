import { acquire, type Connection } from './acquire.ts';
import type { Channel } from '../channel.ts';
import { guardHold, releaseHold, renewHold } from './hold-calls.ts';
import { deadlineOf, Hold, type Granted } from './hold.ts';
import { LOCKS } from '../methods.ts';
import type { AcquireOptions, GuardItem, Keys, ReleaseStatus } from '../types.ts';

/** Valid for its TTL, whatever happens to this process or its sidecar. Nothing renews it for you. */
export class TimedHold extends Hold {
  readonly #channel: Channel;

  constructor(channel: Channel, granted: Granted) {
    super(granted);
    this.#channel = channel;
    this.extend(deadlineOf(granted.sentAt, granted.reply));
  }

  /** Makes the hold valid for `ttlMs` from now, or throws `LockLostError`. */
  async renew(ttlMs?: number): Promise<void> {
    if (this.loss) throw this.loss;
    const { held, validForMs } = await renewHold(this.#channel, this.id, ttlMs);
    if (held) this.extend(performance.now() + validForMs);
    else this.lose(this.released ? 'released' : 'superseded');
    if (this.loss) throw this.loss;
  }

  guard(): Promise<GuardItem[]> {
    return guardHold(this.#channel, this.id);
  }

  protected sendRelease(value: string | undefined): Promise<ReleaseStatus> {
    return releaseHold(this.#channel, this.id, value);
  }
}

export async function takeTimedHold(
  connection: Connection,
  lock: string,
  keys: Keys,
  options: AcquireOptions,
): Promise<TimedHold> {
  const { channel } = connection;
  const granted = await acquire(connection, lock, keys, options, async (request, attempt) => {
    const sentAt = performance.now();
    return { sentAt, reply: await channel.attempt(LOCKS.acquire, request, attempt) };
  });
  return new TimedHold(channel, granted).orThrowIfLate();
}
