import type { DescMethod } from '@bufbuild/protobuf';
import { toMs } from '../proto/duration.ts';
import { AddStatus, ConfirmStatus } from '../proto/gen/tallylock/v1/counter_pb.ts';
import type { GrpcMethod } from '../proto/grpc.ts';
import type { Channel, Reply, Request } from './channel.ts';
import { addFields, entryFields, keyFields, timestamp } from './counter-wire.ts';
import { readAdmission, readKeyLimit, readUsage } from './counter-wire.ts';
import type { AddOptions, Addition, Admission, ConfirmOptions, Entry } from './counter-types.ts';
import type { JointAdmission, KeyUsage, LimitOptions, PeriodOptions } from './counter-types.ts';
import type { RemoveOptions, Usage } from './counter-types.ts';
import { LimitReachedError } from './errors.ts';
import { COUNTERS } from './methods.ts';
import { checkOptions, signalOf } from './options.ts';
import type { CallOptions } from './types.ts';
import { exact, flag, int64, invalid, optionalText, text } from './wire.ts';

/** The calls of `CounterService`, one for one. */
export class CounterCalls {
  readonly #channel: Channel;

  /** @internal */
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
    const request = addFields({ ...options, counter, key, id });
    const needs = request.requestId && 'requestId';
    const { reply, repeated } = await this.#send(COUNTERS.add, request, options.signal, needs);
    return readAdmission(reply, repeated);
  }

  /** Quota: makes up to 10 adds, all or none. Idempotent on the ids. */
  async addAll(adds: readonly Addition[], options: CallOptions = {}): Promise<JointAdmission> {
    const signal = signalOf('counters.addAll', options);
    if (!Array.isArray(adds)) throw invalid('adds', adds, 'an array of { counter, key, id }');
    const known = ['counter', 'key', 'id', 'amount', 'ttlMs', 'requestId'] as const;
    const request = {
      adds: adds.map((add: Addition) => addFields(checkOptions('counters.addAll', add, known))),
    };
    const { reply, repeated } = await this.#send(
      COUNTERS.addAll,
      request,
      signal,
      'counters.addAll',
    );
    return {
      admitted: reply.status === AddStatus.ADMITTED,
      results: reply.results.map((result) => readAdmission(result, repeated)),
    };
  }

  /** Quota: sets an entry's amount. Growth must fit, and shrinking always succeeds. */
  async resize(
    counter: string,
    key: string,
    id: string,
    amount: number,
    options: CallOptions = {},
  ): Promise<Admission> {
    const signal = signalOf('counters.resize', options);
    if (amount === undefined) throw invalid('amount', amount, 'a whole number');
    const request = { ...entryFields(counter, key, id), amount: int64('amount', amount) };
    return readAdmission(
      await this.#channel.call(COUNTERS.resize, request, signal, 'counters.resize'),
    );
  }

  /** Quota: puts a key on a plan or gives it a number. `{}` returns it to the Counter's limit. */
  async setLimit(counter: string, key: string, options: LimitOptions): Promise<Usage> {
    const known = ['plan', 'limit', 'signal'] as const;
    const { plan, limit, signal } = checkOptions('counters.setLimit', options, known);
    // With a misspelt name, or an empty plan, the call would clear the key's limit.
    const isStray = (name: string): boolean => !known.some((option) => option === name);
    if (
      plan === '' ||
      (plan === undefined && limit === undefined && Object.keys(options).some(isStray))
    ) {
      throw invalid('plan', plan, "a plan's name or a limit, or {} to clear them");
    }
    const request = {
      ...keyFields(counter, key),
      plan: optionalText('plan', plan),
      limit: int64('limit', limit),
    };
    return readUsage(
      await this.#channel.call(COUNTERS.setLimit, request, signal, 'counters.setLimit'),
    );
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

  /**
   * Quota: makes a reservation permanent. False when it has lapsed, and so is not counted. A larger
   * `amount` that does not fit throws `LimitReachedError`, and leaves the reservation as it was.
   */
  async confirm(
    counter: string,
    key: string,
    id: string,
    options: ConfirmOptions = {},
  ): Promise<boolean> {
    const { amount, signal } = checkOptions('counters.confirm', options, ['amount', 'signal']);
    const request = { ...entryFields(counter, key, id), amount: int64('amount', amount) };
    const needs = amount === undefined ? undefined : 'amount';
    const { status } = await this.#channel.call(COUNTERS.confirm, request, signal, needs);
    if (status !== ConfirmStatus.LIMIT_REACHED) return status === ConfirmStatus.CONFIRMED;
    const { used, limit } = await this.get(counter, key, { signal });
    throw new LimitReachedError(counter, key, used, limit);
  }

  async get(counter: string, key: string, options: PeriodOptions = {}): Promise<Usage> {
    const { at, signal } = checkOptions('counters.get', options, ['at', 'signal']);
    const request = { ...keyFields(counter, key), at: timestamp('at', at) };
    return readUsage(await this.#channel.call(COUNTERS.get, request, signal, at && 'at'));
  }

  /** Quota: every entry of a key. */
  async *list(
    counter: string,
    key: string,
    options: PeriodOptions = {},
  ): AsyncGenerator<Entry, void> {
    const { at, signal } = checkOptions('counters.list', options, ['at', 'signal']);
    let pageToken = '';
    do {
      const request = { ...keyFields(counter, key), at: timestamp('at', at), pageToken };
      const page = await this.#channel.call(COUNTERS.list, request, signal, at && 'at');
      for (const { id, amount, lapsesIn } of page.entries) {
        yield { id, amount: exact(amount), lapsesInMs: toMs(lapsesIn) };
      }
      pageToken = page.nextPageToken;
    } while (pageToken);
  }

  /** Quota: every key, with its use and its limit. */
  async *listKeys(counter: string, options: PeriodOptions = {}): AsyncGenerator<KeyUsage, void> {
    const { at, signal } = checkOptions('counters.listKeys', options, ['at', 'signal']);
    let pageToken = '';
    do {
      const request = { counter: text('counter', counter), at: timestamp('at', at), pageToken };
      const page = await this.#channel.call(
        COUNTERS.listKeys,
        request,
        signal,
        'counters.listKeys',
      );
      for (const one of page.keys)
        yield { key: one.key, used: exact(one.used), ...readKeyLimit(one) };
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

  /** As `Channel.call`, and says whether the request went out more than once. */
  async #send<M extends DescMethod>(
    method: GrpcMethod<M>,
    request: Request<M>,
    signal?: AbortSignal,
    needs?: string,
  ): Promise<{ reply: Reply<M>; repeated: boolean }> {
    let sends = 0;
    const reply = await this.#channel.retry(async () => {
      if (needs) await this.#channel.require(needs, signal);
      sends++;
      return this.#channel.attempt(method, request, { signal });
    }, signal);
    return { reply, repeated: sends > 1 };
  }
}
