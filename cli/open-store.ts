import { pino } from 'pino';
import { createCatalog, type PollingCatalog } from '../core/definitions/catalog.ts';
import type { Runtime } from '../core/runtime.ts';
import { connectStore, type Store } from '../store/connect.ts';
import { nodeRuntime } from '../store/node-runtime.ts';

export interface OpenStore {
  readonly runtime: Runtime;
  readonly store: Store;
  readonly catalog: PollingCatalog;
}

/** Runs a command straight on one of a store's tables. Standard output is left to its result. */
export async function withOpenStore<T>(
  name: string,
  table: 'locks' | 'counters',
  run: (open: OpenStore) => Promise<T>,
): Promise<T> {
  const runtime = nodeRuntime(pino({ level: 'error', base: undefined }, process.stderr));
  const store = connectStore({ name, runtime });
  try {
    await store.syncClock(store[table]);
    const { storeClock } = store;
    const catalog = createCatalog({ runtime, table: store.locks, storeClock, store: name });
    try {
      return await run({ runtime, store, catalog });
    } finally {
      catalog.close();
    }
  } finally {
    store.close();
  }
}
