import type { Channel } from '../channel.ts';
import { LOCKS } from '../methods.ts';
import { isUnanswered } from '../retry.ts';
import type { AcquireOptions, Keys, ReleaseStatus } from '../types.ts';
import { takeHold, type Connection } from './acquire.ts';
import { isPlain, releaseHold, renewHold, type ReleaseFields } from './hold-calls.ts';
import type { TimedHold } from './hold-types.ts';
import { GrantedHold, type Granted } from './hold.ts';

class GrantedTimedHold extends GrantedHold implements TimedHold {
  readonly #channel: Channel;

  constructor(channel: Channel, granted: Granted) {
    super(channel, granted);
    this.#channel = channel;
  }

  async renew(ttlMs?: number): Promise<void> {
    if (this.loss) throw this.loss;
    const { held, validForMs } = await renewHold(this.#channel, this.id, ttlMs);
    if (held) this.extend(performance.now() + validForMs);
    else this.lose(this.released ? 'released' : 'superseded');
    if (this.loss) throw this.loss;
  }

  protected async sendRelease(fields: ReleaseFields, leftMs: number): Promise<ReleaseStatus> {
    try {
      return await releaseHold(this.#channel, fields);
    } catch (error) {
      // The work ended within its validity, and the hold lapses by itself.
      if (leftMs > 0 && isPlain(fields) && isUnanswered(error)) return 'released';
      throw error;
    }
  }
}

export function takeTimedHold(
  connection: Connection,
  lock: string,
  keys: Keys,
  options: AcquireOptions,
): Promise<TimedHold> {
  const { channel } = connection;
  return takeHold(connection, lock, keys, options, {
    async send(request, attempt) {
      const sentAt = performance.now();
      return { sentAt, reply: await channel.attempt(LOCKS.acquire, request, attempt) };
    },
    hold: (granted) => new GrantedTimedHold(channel, granted),
  });
}
