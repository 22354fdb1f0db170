import type { CounterOptions } from '../../core/counters/api.ts';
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
