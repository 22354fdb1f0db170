import type { ServiceError } from '@grpc/grpc-js';
import type {
  RevokedOwnership as Revoked,
  WatchResponse,
} from '../../proto/gen/tallylock/v1/lock_pb.ts';
import type { Connection } from './acquire.ts';
import { LOCK_OPTIONS } from './acquire-request.ts';
import type { Channel } from '../channel.ts';
import { checkOptions, signalOf } from '../options.ts';
import { isUnavailable } from '../retry.ts';
import { TallylockError } from '../errors.ts';
import {
  guardHold,
  publishValue,
  readValidity,
  RELEASE_OPTIONS,
  releaseFields,
  releaseHold,
  renewHold,
} from './hold-calls.ts';
import { LOCKS } from '../methods.ts';
import type { TimedHold } from './hold-types.ts';
import { takeTimedHold } from './timed-hold.ts';
import type {
  AcquireOptions,
  CallOptions,
  GuardItem,
  KeyName,
  Keys,
  KeyState,
  Ownership,
  ReleaseOptions,
  ReleaseStatus,
  RevokedOwnership,
  Validity,
} from '../types.ts';
import { duration, exact, int64, optionalText, readKeyState, record, text } from '../wire.ts';

/** All that an owner holds, of one Lock or of every one. */
interface Holdings {
  readonly owner: string;
  readonly lock?: string;
}

/** The calls of `LockService`, one for one. A `hold` here is a hold's `id`. */
export class LockCalls {
  readonly #connection: Connection;
  readonly #channel: Channel;

  /** @internal */
  constructor(connection: Connection) {
    this.#connection = connection;
    this.#channel = connection.channel;
  }

  /** Takes a timed hold, which outlives this process and can be ended from any other. */
  async acquire(lock: string, keys: Keys, options: AcquireOptions = {}): Promise<TimedHold> {
    checkOptions('locks.acquire', options, ['ttlMs', ...LOCK_OPTIONS]);
    return takeTimedHold(this.#connection, lock, keys, options);
  }

  renew(hold: string, ttlMs?: number): Promise<Validity> {
    return renewHold(this.#channel, hold, ttlMs);
  }

  async release(
    hold: string,
    value?: string,
    options: ReleaseOptions = {},
  ): Promise<ReleaseStatus> {
    checkOptions('locks.release', options, RELEASE_OPTIONS);
    return releaseHold(this.#channel, releaseFields(hold, value, options));
  }

  /** Stores a value on an exclusive hold's keys, and keeps the hold. False if that has ended. */
  publish(hold: string, value: string): Promise<boolean> {
    return publishValue(this.#channel, hold, value);
  }

  /** Ends what is left of a key's `minInterval` or `lockDelay`. False if it was not closed. */
  async reopen(lock: string, key: string, options: CallOptions = {}): Promise<boolean> {
    const signal = signalOf('locks.reopen', options);
    const request = keyFields(lock, key);
    await this.#channel.retry(() => this.#channel.require('reopen', signal), signal);
    // Sent again, it could reopen the key after a later run has closed it.
    return (await this.#channel.callOnce(LOCKS.reopen, request, signal)).reopened;
  }

  guard(hold: string): Promise<GuardItem[]> {
    return guardHold(this.#channel, hold);
  }

  /** Whether a hold or a fencing token is current, with at least `minValidForMs` left. */
  async check(
    subject: string | Ownership,
    options: CallOptions & { readonly minValidForMs?: number } = {},
  ): Promise<Validity> {
    const { minValidForMs, signal } = checkOptions('locks.check', options, [
      'minValidForMs',
      'signal',
    ]);
    const request = {
      ...(typeof subject === 'string' ? { hold: subject } : ownershipFields(subject)),
      minValidFor: duration('minValidForMs', minValidForMs),
    };
    return readValidity(() => this.#channel.call(LOCKS.check, request, signal));
  }

  async inspect(lock: string, key: string, options: CallOptions = {}): Promise<KeyState> {
    const signal = signalOf('locks.inspect', options);
    const reply = await this.#channel.call(LOCKS.inspect, keyFields(lock, key), signal);
    return readKeyState(reply.state);
  }

  /** The keys that have holders or waiters, of one Lock or of all. It scans the table. */
  async *list(lock?: string, options: CallOptions = {}): AsyncGenerator<KeyState, void> {
    const signal = signalOf('locks.list', options);
    const name = optionalText('lock', lock);
    let pageToken = '';
    do {
      const page = await this.#channel.call(LOCKS.list, { lock: name, pageToken }, signal);
      yield* page.keys.map(readKeyState);
      pageToken = page.nextPageToken;
    } while (pageToken);
  }

  /**
   * The key's state: now, whenever its holders or value change, and again after a reconnection.
   * It ends quietly when the signal aborts.
   */
  async *watch(
    lock: string,
    key: string,
    options: CallOptions = {},
  ): AsyncGenerator<KeyState, void> {
    const signal = signalOf('locks.watch', options);
    const request = keyFields(lock, key);
    const subscribe = async (): Promise<[KeyState, AsyncGenerator<KeyState, void>]> => {
      const states = this.#states(request, signal);
      const first = await states.next();
      if (first.done) throw new TallylockError('unavailable', 'the sidecar gave no answer');
      return [first.value, states];
    };
    try {
      for (;;) {
        const [first, rest] = await this.#channel.retry(subscribe, signal);
        try {
          yield first;
          yield* rest;
        } catch (error) {
          if (!isUnavailable(error)) throw error;
        } finally {
          await rest.return();
        }
      }
    } catch (error) {
      if (!signal?.aborted) throw error;
    }
  }

  /** Ends by force one ownership, or all that an owner holds. Returns what it ended. */
  async revoke(
    subject: Ownership | Holdings,
    options: CallOptions & { readonly reason?: string } = {},
  ): Promise<RevokedOwnership[]> {
    const { reason, signal } = checkOptions('locks.revoke', options, ['reason', 'signal']);
    const fields =
      'key' in record('what to revoke', subject, '{ lock, key, fencingToken } or { owner }')
        ? ownershipFields(subject as Ownership)
        : ownerFields(subject as Holdings);
    const request = { ...fields, reason: optionalText('reason', reason) };
    // Sent again, it would report that nothing was there to revoke.
    const reply = await this.#channel.callOnce(LOCKS.revoke, request, signal);
    return reply.revoked.map(readRevoked);
  }

  async *#states(request: KeyName, signal?: AbortSignal): AsyncGenerator<KeyState, void> {
    const stream = this.#channel.stream(LOCKS.watch, request);
    const cancel = (): void => stream.cancel();
    signal?.addEventListener('abort', cancel);
    try {
      for await (const reply of stream as AsyncIterable<WatchResponse>) {
        yield readKeyState(reply.state);
      }
    } catch (error) {
      throw error instanceof TallylockError ? error : this.#channel.explain(error as ServiceError);
    } finally {
      signal?.removeEventListener('abort', cancel);
      cancel();
    }
  }
}

function keyFields(lock: string, key: string): KeyName {
  return { lock: text('lock', lock), key: text('key', key) };
}

function ownershipFields(ownership: Ownership): KeyName & { fencingToken?: bigint } {
  const expected = "a hold's id, or { lock, key, fencingToken }";
  const { lock, key, fencingToken } = record('the ownership', ownership, expected);
  return { ...keyFields(lock, key), fencingToken: int64('fencingToken', fencingToken) };
}

function ownerFields(holdings: Holdings): Holdings {
  // Whatever else it has, such as a token without its key, does not narrow what is revoked.
  const { owner, lock } = checkOptions('locks.revoke', holdings, ['owner', 'lock']);
  return { owner: text('owner', owner), lock: optionalText('lock', lock) };
}

function readRevoked({ lock, key, owner, fencingToken }: Revoked): RevokedOwnership {
  return { lock, key, owner, fencingToken: exact(fencingToken) };
}
