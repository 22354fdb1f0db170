// The counter calls: hands each to the protocol of its counter's type.
import { checkRange } from '../input.ts';
import type { CounterOptions, Counters } from './api.ts';
import { MAX_COUNT, MAX_SHARD_COUNT } from './limits.ts';
import { placeAsked } from './periods/place.ts';
import { createQuotas } from './quotas.ts';
import { defineKey } from './requests.ts';
import { readSequence, sequenceBatcher } from './sequence.ts';
import { readTally, Tallies } from './tally.ts';
import { PerKey } from './writing/per-key.ts';
import { Writer } from './writing/writer.ts';

export function createCounters(options: CounterOptions): Counters {
  const { catalog, observer: _, ...ports } = options;
  const writer = new Writer(ports);
  const { usage, ...quotaCalls } = createQuotas(options, writer);
  const sequences = new PerKey(ports.runtime.clock, (of) => sequenceBatcher(ports, of));
  const tallies = new Tallies(ports, writer);

  return {
    ...quotaCalls,

    async get(request) {
      const definition = await defineKey(catalog, request);
      const place = placeAsked(ports, definition, request.key, request.at);
      if (definition.type === 'Quota') return usage(definition, place);
      const used = await (definition.type === 'Tally' ? readTally : readSequence)(ports, place);
      return { used, bestEffort: used, eventual: used };
    },

    async increment({ amount = 1n, ...of }) {
      checkRange('amount', amount, -MAX_SHARD_COUNT, MAX_SHARD_COUNT);
      const { shards } = await defineKey(catalog, of, 'Tally');
      if (amount !== 0n) await tallies.increment(of, { amount, shards });
    },

    async next({ count = 1n, ...of }) {
      checkRange('count', count, 1n, MAX_COUNT);
      const start = BigInt((await defineKey(catalog, of, 'Sequence')).start ?? 1);
      return sequences.use(of, (batcher) => batcher.submit({ size: count, start }));
    },
  };
}
