import { toMs } from '../proto/duration.ts';
import { AddStatus, ConfirmStatus } from '../proto/gen/tallylock/v1/counter_pb.ts';
import type { Channel } from './channel.ts';
import type { AddOptions, Admission, Entry, RemoveOptions, Usage } from './counter-types.ts';
import { COUNTERS } from './methods.ts';
import { checkOptions, signalOf } from './options.ts';
import type { CallOptions } from './types.ts';
import { duration, exact, flag, int64, optionalText, text } from './wire.ts';

/** The calls of `CounterService`, one for one. */
export class CounterCalls {
  readonly #channel: Channel;

  constructor(channel: Channel) {
    this.#channel = channel;
  }

  /** Quota: counts one resource, if it fits. Idempotent on the id. */
  async add(
    counter: string,
    key: string,
    id: string,
    options: AddOptions = {},
  ): Promise<Admission> {
    checkOptions('counters.add', options, ['amount', 'ttlMs', 'requestId', 'signal']);
    const request = {
      ...entryFields(counter, key, id),
      amount: int64('amount', options.amount),
      ttl: duration('ttlMs', options.ttlMs),
      requestId: optionalText('requestId', options.requestId),
    };
    const { signal } = options;
    let sends = 0;
    const reply = await this.#channel.retry(async () => {
      if (request.requestId) await this.#channel.require('requestId', signal);
      sends++;
      return this.#channel.attempt(COUNTERS.add, request, { signal });
    }, signal);
    const admitted = reply.status === AddStatus.ADMITTED;
    // The entry that a repeat finds may be the one that its first send made.
    const created = admitted && sends > 1 ? reply.created || undefined : reply.created;
    return { admitted, created, used: exact(reply.used), limit: readLimit(reply.limit) };
  }

  /** Quota: stops counting one resource. False when there was no such entry. */
  async remove(
    counter: string,
    key: string,
    id: string,
    options: RemoveOptions = {},
  ): Promise<boolean> {
    checkOptions('counters.remove', options, ['reservationOnly', 'requestId', 'signal']);
    const request = {
      ...entryFields(counter, key, id),
      reservationOnly: flag('reservationOnly', options.reservationOnly),
      requestId: optionalText('requestId', options.requestId),
    };
    const needs = request.requestId && 'requestId';
    return (await this.#channel.call(COUNTERS.remove, request, options.signal, needs)).removed;
  }

  /** Quota: makes a reservation permanent. False when it has lapsed, and so is not counted. */
  async confirm(
    counter: string,
    key: string,
    id: string,
    options: CallOptions = {},
  ): Promise<boolean> {
    const signal = signalOf('counters.confirm', options);
    const reply = await this.#channel.call(COUNTERS.confirm, entryFields(counter, key, id), signal);
    return reply.status === ConfirmStatus.CONFIRMED;
  }

  async get(counter: string, key: string, options: CallOptions = {}): Promise<Usage> {
    const signal = signalOf('counters.get', options);
    const reply = await this.#channel.call(COUNTERS.get, keyFields(counter, key), signal);
    return {
      used: exact(reply.used),
      bestEffort: exact(reply.bestEffort),
      eventual: exact(reply.eventual),
      limit: readLimit(reply.limit),
    };
  }

  /** Quota: every entry of a key. */
  async *list(
    counter: string,
    key: string,
    options: CallOptions = {},
  ): AsyncGenerator<Entry, void> {
    const signal = signalOf('counters.list', options);
    let pageToken = '';
    do {
      const request = { ...keyFields(counter, key), pageToken };
      const page = await this.#channel.call(COUNTERS.list, request, signal);
      for (const { id, amount, lapsesIn } of page.entries) {
        yield { id, amount: exact(amount), lapsesInMs: toMs(lapsesIn) };
      }
      pageToken = page.nextPageToken;
    } while (pageToken);
  }

  /** Tally: adds a signed amount. It is sent once, since a second send could count twice. */
  async increment(
    counter: string,
    key: string,
    amount = 1,
    options: CallOptions = {},
  ): Promise<void> {
    const signal = signalOf('counters.increment', options);
    const request = { ...keyFields(counter, key), amount: int64('amount', amount) };
    await this.#channel.callOnce(COUNTERS.increment, request, signal);
  }

  /** Sequence: takes `count` numbers in a row, and returns the first. A retry leaves a gap. */
  async next(counter: string, key: string, count = 1, options: CallOptions = {}): Promise<number> {
    const signal = signalOf('counters.next', options);
    const request = { ...keyFields(counter, key), count: int64('count', count) };
    const { first, last } = await this.#channel.call(COUNTERS.next, request, signal);
    exact(last);
    return exact(first);
  }
}

function keyFields(counter: string, key: string): { counter: string; key: string } {
  return { counter: text('counter', counter), key: text('key', key) };
}

function entryFields(
  counter: string,
  key: string,
  id: string,
): Record<'counter' | 'key' | 'id', string> {
  return { ...keyFields(counter, key), id: text('id', id) };
}

function readLimit(limit: bigint | undefined): number | undefined {
  return limit === undefined ? undefined : exact(limit);
}
