import type { Connection } from './locks/acquire.ts';
import { takeAttachedHold } from './locks/attached-hold.ts';
import { Channel } from './channel.ts';
import { CounterCalls } from './counter-calls.ts';
import type { QuotaOptions } from './counter-types.ts';
import { decorator, type LockDecorator } from './locks/decorator.ts';
import { campaign, type LeadOptions, type Term } from './locks/election.ts';
import { LockBusyError, TooSoonError } from './errors.ts';
import { LOCK_OPTIONS } from './locks/acquire-request.ts';
import type { Hold } from './locks/hold-types.ts';
import { runAndRelease } from './locks/hold.ts';
import { checkOptions } from './options.ts';
import { LockCalls } from './locks/lock-calls.ts';
import { withQuota } from './quota.ts';
import { defaultTracer } from './locks/spans.ts';
import type { Keys, LockOptions } from './types.ts';
import { invalid, refuseGenerator } from './wire.ts';

export interface TallylockOptions {
  /** `HOST:PORT` or `unix:PATH`. Defaults to `TALLYLOCK_ADDRESS`, then to `127.0.0.1:7420`. */
  readonly address?: string;
  /**
   * How long a call keeps trying while the sidecar is unavailable. Defaults to 15 s, to 60 s
   * while it waits for a key, and to 1.5 s until the sidecar has been reached once.
   */
  readonly retryMs?: number;
  /** Records an OpenTelemetry span for each wait and each hold. */
  readonly spans?: boolean;
}

/** A class's type without its private members, which no fake could have. */
type Public<T> = { [Name in keyof T]: T[Name] };

/** Not a private field, so that any object with the client's methods has the client's type. */
const connections = new WeakMap<Tallylock, Connection>();

/** One connection to a sidecar. It opens on first use, and an idle one keeps no process alive. */
export class Tallylock implements Disposable {
  readonly locks: Public<LockCalls>;
  readonly counters: Public<CounterCalls>;

  constructor(options: TallylockOptions = {}) {
    const { address, retryMs, spans } = checkOptions('new Tallylock', options, [
      'address',
      'retryMs',
      'spans',
    ]);
    const target = address ?? (process.env.TALLYLOCK_ADDRESS || '127.0.0.1:7420');
    const channel = new Channel(target, retryMs);
    const connection = { channel, tracer: spans ? defaultTracer() : undefined };
    connections.set(this, connection);
    this.locks = new LockCalls(connection);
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
    options: LockOptions = {},
  ): Promise<T> {
    callback('withLock', work);
    checkOptions('withLock', options, LOCK_OPTIONS);
    return runAndRelease(await this.lock(lock, keys, known(options)), work);
  }

  /** Takes a hold that lasts until it is released. Made for `await using`. */
  async lock(lock: string, keys: Keys, options: LockOptions = {}): Promise<Hold> {
    checkOptions('lock', options, LOCK_OPTIONS);
    return takeAttachedHold(connectionOf(this), lock, keys, options);
  }

  /** Like `lock`, but by default it tries once, and a busy or closed key gives `undefined`. */
  async tryLock(lock: string, keys: Keys, options: LockOptions = {}): Promise<Hold | undefined> {
    checkOptions('tryLock', options, LOCK_OPTIONS);
    try {
      return await this.lock(lock, keys, { ...known(options), waitMs: options.waitMs ?? 0 });
    } catch (error) {
      if (error instanceof LockBusyError || error instanceof TooSoonError) return undefined;
      throw error;
    }
  }

  /** Decorates an async method to run under `withLock`, on the keys that its arguments give. */
  locked<Args extends unknown[] = []>(
    lock: string,
    keys: Keys | ((...args: Args) => Keys),
    options: LockOptions = {},
  ): LockDecorator<Args> {
    checkOptions('locked', options, LOCK_OPTIONS);
    return decorator((self, args: Args, call) =>
      this.withLock(
        lock,
        typeof keys === 'function' ? keys.apply(self, args) : keys,
        call,
        known(options),
      ),
    );
  }

  /**
   * Stands for election, and runs `work` for each term as leader. After a lost term it stands
   * again. It resolves when `work` returns of its own accord, or `options.signal` aborts.
   */
  async lead(
    lock: string,
    key: string,
    work: (term: Term) => unknown,
    options: LeadOptions = {},
  ): Promise<void> {
    callback('lead', work);
    return campaign((candidacy) => this.lock(lock, key, candidacy), work, options);
  }

  /**
   * Reserves room for one resource, runs `work`, and confirms. If `work` throws, or this process
   * dies, the room is given back. A full quota throws `LimitReachedError`.
   */
  async withQuota<T>(
    counter: string,
    key: string,
    id: string,
    work: () => T | Promise<T>,
    options: QuotaOptions = {},
  ): Promise<T> {
    callback('withQuota', work);
    checkOptions('withQuota', options, ['amount', 'ttlMs', 'signal']);
    return withQuota(this.counters, [counter, key, id], work, options);
  }

  /** Ends the connection, and with it this client's waits, watches and attached holds. */
  close(): void {
    connectionOf(this).channel.close();
  }

  [Symbol.dispose](): void {
    this.close();
  }
}

function connectionOf(client: Tallylock): Connection {
  const connection = connections.get(client);
  if (!connection) throw new TypeError('a method of Tallylock was called without its client');
  return connection;
}

/** For passing checked options on to another call, which would warn of the same names again. */
function known(options: LockOptions): LockOptions {
  return Object.fromEntries(LOCK_OPTIONS.map((name) => [name, options[name]]));
}

/** Checked first: options in the place of the work would otherwise take the key, and close it. */
function callback(call: string, work: unknown): void {
  if (typeof work !== 'function') throw invalid(`the work of ${call}`, work, 'a function');
  refuseGenerator(`the work of ${call}`, work);
}
