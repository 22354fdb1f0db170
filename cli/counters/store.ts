import { pino } from 'pino';
import { createCatalog } from '../../core/definitions/catalog.ts';
import type { CounterOptions } from '../../core/counters/api.ts';
import { connectStore } from '../../store/connect.ts';
import { nodeRuntime } from '../../store/node-runtime.ts';

/** Runs a command straight on a store's tables. Standard output is left to its result. */
export async function withStore<T>(
  name: string,
  run: (options: CounterOptions) => Promise<T>,
): Promise<T> {
  const runtime = nodeRuntime(pino({ level: 'error', base: undefined }, process.stderr));
  const store = connectStore({ name, runtime });
  try {
    await store.syncClock(store.counters);
    const { storeClock } = store;
    const catalog = createCatalog({ runtime, table: store.locks, storeClock, store: name });
    try {
      return await run({ runtime, table: store.counters, storeClock, catalog });
    } finally {
      catalog.close();
    }
  } finally {
    store.close();
  }
}
