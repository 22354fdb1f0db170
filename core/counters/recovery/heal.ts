import { retry } from '../../retry.ts';
import type { CounterKey, CounterPorts } from '../api.ts';
import { readCountsInOrder, revise, storeEventual } from '../items/counts.ts';
import { QUIET_MS } from '../limits.ts';
import { recount, resetCounts } from './recount.ts';

/**
 * Looks at a key whose counts were last seen apart, and returns whether it corrected them.
 * Copying the eventual count would not do: it may include removals that are still on their way.
 * A key that cannot be judged yet stays in the index for the next sweep.
 */
export async function heal(ports: CounterPorts, of: CounterKey): Promise<boolean> {
  const { runtime, table, storeClock } = ports;
  const { bestEffort, eventual } = await readCountsInOrder(ports, of);
  const now = storeClock.now().earliest;
  if (eventual.dueAt === undefined || now < (eventual.pausedUntil ?? 0)) return false;
  if (bestEffort.count === eventual.count) {
    const agreed = storeEventual(of, revise(eventual, { dueAt: undefined }));
    await retry(runtime, () => table.write(agreed));
    return false;
  }
  if (now < bestEffort.at + QUIET_MS) return false;

  const found = await recount(ports, of, undefined, { bestEffort, eventual });
  if (!found.atRest || !(await resetCounts(ports, of, found))) return false;
  const was = { bestEffort: `${bestEffort.count}`, eventual: `${eventual.count}` };
  runtime.log.info({ ...of, ...was, total: `${found.total}` }, 'healed a count');
  return true;
}
