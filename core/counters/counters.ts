// The counter calls: checks their input and hands each to the protocol of its counter's type.
import type { CounterDefinition } from '../definitions/types.ts';
import { quote, TallylockError } from '../errors.ts';
import { checkDuration, checkText, invalid, MAX_KEY_BYTES } from '../input.ts';
import type { CounterKey, CounterOptions, Counters, EntryKey } from './api.ts';
import { larger, smaller } from './items/counts.ts';
import { CountBatcher } from './quota/count-batcher.ts';
import { MAX_COUNT, MAX_ID_BYTES, MAX_RESERVATION_MS } from './limits.ts';
import { MAX_REQUEST_ID_BYTES, MAX_SHARD_COUNT, MIN_RESERVATION_MS } from './limits.ts';
import { listEntries } from './quota/list.ts';
import { PerKey } from './writing/per-key.ts';
import { addEntry, confirmEntry, limitOf, removeEntry, type QuotaCall } from './quota/quota.ts';
import { readSequence, sequenceBatcher } from './sequence.ts';
import { readTally, Tallies } from './tally.ts';
import { Writer } from './writing/writer.ts';

type CounterType = CounterDefinition['type'];

const CALLS: Record<CounterType, string> = {
  Quota: 'Add, Remove, Confirm, List and Get',
  Tally: 'Increment and Get',
  Sequence: 'Next and Get',
};

export function createCounters({ catalog, observer, ...ports }: CounterOptions): Counters {
  const { clock } = ports.runtime;
  const writer = new Writer(ports);
  const quotas = new PerKey(clock, (of) => new CountBatcher(ports, writer, of, observer));
  const sequences = new PerKey(clock, (of) => sequenceBatcher(ports, of));
  const tallies = new Tallies(ports, writer);

  async function define(of: CounterKey, type?: CounterType): Promise<CounterDefinition> {
    checkText('counter', of.counter, MAX_KEY_BYTES);
    checkText('key', of.key, MAX_KEY_BYTES);
    const definition = await catalog.counter(of.counter);
    if (type === undefined || definition.type === type) return definition;
    throw new TallylockError(
      'failed_precondition',
      `Counter ${quote(of.counter)} is a ${definition.type}, not a ${type}; ` +
        `its calls are ${CALLS[definition.type]}`,
    );
  }

  async function onEntry<T>(
    request: EntryKey,
    signal: AbortSignal | undefined,
    run: (call: QuotaCall) => Promise<T>,
  ): Promise<T> {
    const definition = await define(request, 'Quota');
    checkText('id', request.id, MAX_ID_BYTES);
    return quotas.use(request, (batcher) =>
      run({ ports, batcher, definition, id: request.id, signal }),
    );
  }

  return {
    async add({ amount = 1n, ttlMs, requestId, ...request }, signal) {
      checkAmount('amount', amount, 1n, MAX_COUNT);
      if (ttlMs !== undefined) checkDuration('ttl', ttlMs, MIN_RESERVATION_MS, MAX_RESERVATION_MS);
      checkRequestId(requestId, 'ttl', ttlMs !== undefined);
      return onEntry(request, signal, (call) => addEntry(call, { amount, ttlMs, requestId }));
    },

    async remove(request, signal) {
      checkRequestId(request.requestId, 'reservation_only', Boolean(request.reservationOnly));
      return onEntry(request, signal, (call) => removeEntry(call, request));
    },

    confirm: (request, signal) => onEntry(request, signal, confirmEntry),

    async get(of) {
      const definition = await define(of);
      if (definition.type !== 'Quota') {
        const used = await (definition.type === 'Tally' ? readTally : readSequence)(ports, of);
        return { used, bestEffort: used, eventual: used };
      }
      const counts = await quotas.use(of, (batcher) => batcher.read());
      const bestEffort = larger(0n, counts.bestEffort.count);
      const eventual = smaller(counts.eventual.count, MAX_COUNT);
      const limit = limitOf(definition, of.key);
      return { used: larger(bestEffort, eventual), bestEffort, eventual, limit };
    },

    async list(request) {
      await define(request, 'Quota');
      return listEntries(ports, request);
    },

    async increment({ amount = 1n, ...of }) {
      checkAmount('amount', amount, -MAX_SHARD_COUNT, MAX_SHARD_COUNT);
      const { shards } = await define(of, 'Tally');
      if (amount !== 0n) await tallies.increment(of, { amount, shards });
    },

    async next({ count = 1n, ...of }) {
      checkAmount('count', count, 1n, MAX_COUNT);
      await define(of, 'Sequence');
      return sequences.use(of, (batcher) => batcher.submit(count));
    },
  };
}

function checkRequestId(requestId: string | undefined, needs: string, given: boolean): void {
  if (!requestId) return;
  checkText('request_id', requestId, MAX_REQUEST_ID_BYTES);
  if (!given) throw invalid(`request_id names a share in a reservation, so it needs ${needs}`);
}

function checkAmount(field: string, value: bigint, min: bigint, max: bigint): void {
  if (value >= min && value <= max) return;
  throw invalid(`${field} is ${value}; it must be from ${min} to ${max}`);
}
