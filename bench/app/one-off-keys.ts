// Uses keys once each, in every way that makes a sidecar keep something for a key.
import type { Tallylock } from '../../client/index.ts';
import { runCallers } from './callers.ts';
import { sidecarAt } from './connections.ts';
import { COUNTERS, LOCK } from './names.ts';

type Use = (client: Tallylock, key: string) => Promise<unknown>;

const abandon: Use = (client, key) => client.locks.acquire(LOCK, key, { ttlMs: 5000 });
const increment: Use = (client, key) => client.counters.increment(COUNTERS.tally, key);

/** The two that take one request come up most, which keeps the run short. */
const USES: readonly Use[] = [
  ...Array<Use>(4).fill(abandon),
  ...Array<Use>(3).fill(increment),
  async (client, key) => (await client.locks.acquire(LOCK, key)).release(),
  async (client, key) => (await client.lock(LOCK, key)).release(),
  (client, key) => client.counters.add(COUNTERS.large, key, 'only'),
];

export async function useKeysOnce(job: { sidecar: string; first: number; keys: number }) {
  await runCallers({ callers: 64, calls: job.keys }, async (serial) => {
    await USES[serial % USES.length]?.(sidecarAt(job.sidecar), `key-${job.first + serial}`);
  });
}
