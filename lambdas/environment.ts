// What the two functions keep between invocations. One deployment serves every store.
import { pino } from 'pino';
import type { CounterPorts } from '../core/counters/api.ts';
import type { Log } from '../core/runtime.ts';
import { connectStore, type Store } from '../store/connect.ts';
import { nodeRuntime } from '../store/node-runtime.ts';

export const log: Log = pino(
  { base: undefined, formatters: { level: (level: string) => ({ level }) } },
  process.stdout,
);

const runtime = nodeRuntime(log);
const stores = new Map<string, Store>();

export async function openTable(table: string): Promise<CounterPorts> {
  const store =
    stores.get(table) ?? connectStore({ name: table.replace(/-counters$/, ''), runtime });
  stores.set(table, store);
  await store.syncClock(store.counters);
  return { runtime, table: store.counters, storeClock: store.storeClock };
}
