import type { CounterOptions, Counters } from '../../core/counters/api.ts';
import { createCounters } from '../../core/counters/counters.ts';
import { indexOldKeys } from '../../core/counters/keys/old-keys.ts';
import { withOpenStore } from '../open-store.ts';

/** Runs a command straight on a store's counters. */
export function withStore<T>(
  name: string,
  run: (options: CounterOptions) => Promise<T>,
): Promise<T> {
  return withOpenStore(name, 'counters', ({ runtime, store, catalog }) =>
    run({ runtime, table: store.counters, storeClock: store.storeClock, catalog }),
  );
}

/** Its list of keys is whole, even if no operator has yet indexed those of version 0.1.0. */
export function storeCalls(options: CounterOptions): Counters {
  const counters = createCounters(options);
  return {
    ...counters,
    async listKeys(request) {
      let indexed = Boolean(request.pageToken);
      while (!indexed) indexed = await indexOldKeys(options);
      return counters.listKeys(request);
    },
  };
}
