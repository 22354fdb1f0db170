// The calls on a Quota: finds each one's period and limit, and hands it to its protocol.
import type { CounterDefinition } from '../definitions/types.ts';
import { quote, TallylockError } from '../errors.ts';
import { checkRange } from '../input.ts';
import type { CounterOptions, Counters, SetLimitRequest, Usage } from './api.ts';
import { shownCounts } from './items/counts.ts';
import { KeyLimit } from './keys/key-limit.ts';
import { listKeys } from './keys/list-keys.ts';
import { allowingDefinition, assignLimit } from './keys/set-limit.ts';
import { MAX_COUNT } from './limits.ts';
import { addInPeriods, placeOfConfirm, placeOfEntry, type Target } from './periods/boundary.ts';
import { placeAsked, resetOf, type Place } from './periods/place.ts';
import { addEntries } from './quota/add-all.ts';
import { CountBatcher } from './quota/count-batcher.ts';
import { JointBatcher } from './quota/joint-batcher.ts';
import { listEntries } from './quota/list.ts';
import { addEntry, confirmEntry, removeEntry, type QuotaCall } from './quota/entry-calls.ts';
import { confirmAmount, resizeEntry } from './quota/resize.ts';
import { checkRequestId, defineAdd, defineAdds } from './requests.ts';
import { defineCounter, defineEntry, defineKey } from './requests.ts';
import { PerKey } from './writing/per-key.ts';
import { describeKey } from './writing/rounds.ts';
import type { Writer } from './writing/writer.ts';

export interface Quotas extends Omit<Counters, 'get' | 'increment' | 'next'> {
  usage(definition: CounterDefinition, place: Place): Promise<Usage>;
}

export function createQuotas(
  { catalog, observer, ...ports }: CounterOptions,
  writer: Writer,
): Quotas {
  const batchers = new PerKey(
    ports.runtime.clock,
    (of) => new CountBatcher(ports, writer, of, observer),
  );
  const joint = new JointBatcher(ports);
  const limitOf = (definition: CounterDefinition, key: string): KeyLimit =>
    new KeyLimit(catalog, definition, key, ports.storeClock.now().earliest);

  function onEntry<T>(
    { definition, key, id }: Target,
    place: Place,
    signal: AbortSignal | undefined,
    run: (call: QuotaCall) => Promise<T>,
  ): Promise<T> {
    const limit = limitOf(definition, key);
    return batchers.use(place, (batcher) => run({ ports, batcher, limit, id, signal }));
  }

  async function usage(definition: CounterDefinition, place: Place): Promise<Usage> {
    const counts = await batchers.use(place, (batcher) => batcher.read());
    const limit = limitOf(definition, place.key);
    await limit.catchUp(counts);
    return { ...shownCounts(counts), ...limit.terms(counts), ...resetOf(ports, place) };
  }

  return {
    usage,

    async add(request, signal) {
      const add = await defineAdd(catalog, request);
      return addInPeriods(ports, [add], async ([place]) => ({
        ...(await onEntry(add, place, signal, (call) => addEntry(call, add))),
        ...resetOf(ports, place),
      }));
    },

    async addAll(requests, signal) {
      const adds = await defineAdds(catalog, requests);
      return addInPeriods(ports, adds, async (places) => {
        const placeOf = (at: number): Place => places[at] as Place;
        const { status, results } = await addEntries(
          { ports, batcher: joint, writer, signal },
          adds.map((add, at) => ({
            ...add,
            of: placeOf(at),
            limit: limitOf(add.definition, add.key),
          })),
        );
        return {
          status,
          results: results.map((one, at) => ({ ...one, ...resetOf(ports, placeOf(at)) })),
        };
      });
    },

    async remove(request, signal) {
      checkRequestId(request.requestId, 'reservation_only', Boolean(request.reservationOnly));
      const target = await defineEntry(catalog, request);
      const place = await placeOfEntry(ports, target, 'remove');
      return onEntry(target, place, signal, (call) => removeEntry(call, request));
    },

    async confirm({ amount, ...request }, signal) {
      if (amount !== undefined) checkRange('amount', amount, 0n, MAX_COUNT);
      const target = await defineEntry(catalog, request);
      return onEntry(target, await placeOfConfirm(ports, target, amount), signal, (call) =>
        amount === undefined ? confirmEntry(call) : confirmAmount(call, amount),
      );
    },

    async resize({ amount, ...request }, signal) {
      checkRange('amount', amount, 1n, MAX_COUNT);
      const target = await defineEntry(catalog, request);
      const place = await placeOfEntry(ports, target, 'change');
      const result = await onEntry(target, place, signal, (call) => resizeEntry(call, amount));
      if (result !== 'not-there') return { ...result, ...resetOf(ports, place) };
      const message = `id ${quote(target.id)} is not counted on ${describeKey(place)}; add it first`;
      throw new TallylockError('not_found', message);
    },

    async setLimit(request: SetLimitRequest) {
      if (request.limit !== undefined) checkRange('limit', request.limit, 0n, MAX_COUNT);
      const known = await defineKey(catalog, request, 'Quota');
      const definition = await allowingDefinition(catalog, known, request);
      await assignLimit(ports, definition, request);
      return usage(definition, placeAsked(ports, definition, request.key));
    },

    async list(request) {
      const definition = await defineKey(catalog, request, 'Quota');
      const { counter } = placeAsked(ports, definition, request.key, request.at);
      return listEntries(ports, { ...request, counter });
    },

    listKeys: async (request) =>
      listKeys(ports, await defineCounter(catalog, request.counter, 'Quota'), request),
  };
}
