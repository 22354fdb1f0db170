import type { Connection } from './locks/acquire.ts';
import { takeAttachedHold } from './locks/attached-hold.ts';
import { Channel } from './channel.ts';
import { CounterCalls } from './counter-calls.ts';
import type { AddOptions } from './counter-types.ts';
import { decorator, type LockDecorator } from './locks/decorator.ts';
import { campaign, type LeadOptions, type Term } from './locks/election.ts';
import { LockBusyError, LockLostError, TooSoonError } from './errors.ts';
import type { Hold } from './locks/hold.ts';
import { LockCalls } from './locks/lock-calls.ts';
import { withQuota } from './quota.ts';
import { defaultTracer } from './locks/spans.ts';
import type { Keys, LockOptions } from './types.ts';

export interface TallylockOptions {
  /** `HOST:PORT` or `unix:PATH`. Defaults to `TALLYLOCK_ADDRESS`, then to `127.0.0.1:7420`. */
  readonly address?: string;
  /**
   * How long a call keeps trying while the sidecar is unavailable. Defaults to 15 s, and to 1.5 s
   * until the sidecar has answered once.
   */
  readonly retryMs?: number;
  /** Records an OpenTelemetry span for each wait and each hold. */
  readonly spans?: boolean;
}

/** One connection to a sidecar. It opens on first use, and an idle one keeps no process alive. */
export class Tallylock implements Disposable {
  readonly locks: LockCalls;
  readonly counters: CounterCalls;
  readonly #connection: Connection;

  constructor({ address, retryMs, spans }: TallylockOptions = {}) {
    const target = address ?? (process.env.TALLYLOCK_ADDRESS || '127.0.0.1:7420');
    const channel = new Channel(target, retryMs);
    this.#connection = { channel, tracer: spans ? defaultTracer() : undefined };
    this.locks = new LockCalls(this.#connection);
    this.counters = new CounterCalls(channel);
  }

  /**
   * Runs `work` while holding the keys. If the hold is lost, `hold.signal` aborts, and this throws
   * `LockLostError` once `work` has ended.
   */
  async withLock<T>(
    lock: string,
    keys: Keys,
    work: (hold: Hold) => T | Promise<T>,
    options?: LockOptions,
  ): Promise<T> {
    const hold = await this.lock(lock, keys, options);
    let result: T;
    try {
      result = await hold.run(work);
    } catch (error) {
      await hold.release();
      // The loss matters more to the caller than whatever the work made of it.
      if (!hold.loss || error === hold.loss) throw error;
      throw new LockLostError(hold, hold.loss.reason, { cause: error });
    }
    await hold[Symbol.asyncDispose]();
    return result;
  }

  /** Takes a hold that lasts until it is released. Made for `await using`. */
  lock(lock: string, keys: Keys, options: LockOptions = {}): Promise<Hold> {
    return takeAttachedHold(this.#connection, lock, keys, options);
  }

  /** Like `lock`, but by default it tries once, and a busy or closed key gives `undefined`. */
  async tryLock(lock: string, keys: Keys, options: LockOptions = {}): Promise<Hold | undefined> {
    try {
      return await this.lock(lock, keys, { ...options, waitMs: options.waitMs ?? 0 });
    } catch (error) {
      if (error instanceof LockBusyError || error instanceof TooSoonError) return undefined;
      throw error;
    }
  }

  /** Decorates an async method to run under `withLock`, on the keys that its arguments give. */
  locked<Args extends unknown[] = []>(
    lock: string,
    keys: Keys | ((...args: Args) => Keys),
    options?: LockOptions,
  ): LockDecorator<Args> {
    return decorator((self, args: Args, call) =>
      this.withLock(
        lock,
        typeof keys === 'function' ? keys.apply(self, args) : keys,
        call,
        options,
      ),
    );
  }

  /**
   * Stands for election, and runs `work` for each term as leader. After a lost term it stands
   * again. It resolves when `work` returns of its own accord, or `options.signal` aborts.
   */
  lead(
    lock: string,
    key: string,
    work: (term: Term) => unknown,
    options: LeadOptions = {},
  ): Promise<void> {
    return campaign((candidacy) => this.lock(lock, key, candidacy), work, options);
  }

  /**
   * Reserves room for one resource, runs `work`, and confirms. If `work` throws, or this process
   * dies, the room is given back. A full quota throws `LimitReachedError`.
   */
  withQuota<T>(
    counter: string,
    key: string,
    id: string,
    work: () => T | Promise<T>,
    options: AddOptions = {},
  ): Promise<T> {
    return withQuota(this.counters, [counter, key, id], work, options);
  }

  /** Ends the connection, and with it this client's waits, watches and attached holds. */
  close(): void {
    this.#connection.channel.close();
  }

  [Symbol.dispose](): void {
    this.close();
  }
}
