// Puts right the best-effort count of a key whose counts were last seen apart. Copying the eventual
// count would not do: it may include removals that are still on their way.
import { retry } from '../../retry.ts';
import type { CounterKey, CounterPorts } from '../api.ts';
import { NOT_DUE, readCountsInOrder, stillAt, updateEventual } from '../items/counts.ts';
import type { Counts } from '../items/counts.ts';
import { hasHiddenLoss } from '../items/doubt.ts';
import { QUIET_MS } from '../limits.ts';
import { recheck } from './recheck.ts';
import { recount, resetCounts } from './recount.ts';

/** Returns whether it corrected the count. A key that cannot be judged yet stays in the index. */
export async function heal(
  ports: CounterPorts,
  of: CounterKey,
  hasTime: () => boolean,
): Promise<boolean> {
  const { runtime, table, storeClock } = ports;
  const counts = await readCountsInOrder(ports, of);
  const { bestEffort, eventual } = counts;
  const now = storeClock.now().earliest;
  if (eventual.dueAt === undefined || now < (eventual.pausedUntil ?? 0)) return false;
  if (bestEffort.count === eventual.count && bestEffort.doubt === 0n) {
    const agreed = updateEventual(of, NOT_DUE, [stillAt('revision', eventual.revision)]);
    await retry(runtime, () => table.write(agreed));
    return false;
  }
  const quiet = now >= bestEffort.at + QUIET_MS;
  const found = quiet ? await recount(ports, of, { since: counts, hasTime }) : undefined;
  const healed = await (found?.atRest
    ? resetCounts(ports, of, found)
    : healInUse(ports, of, counts));
  const was = { bestEffort: `${bestEffort.count}`, eventual: `${eventual.count}` };
  if (healed) runtime.log.info({ ...of, ...was }, 'healed a count');
  return healed;
}

/** The counts of a key in use are always apart, so that alone is no reason to pause it. */
async function healInUse(ports: CounterPorts, of: CounterKey, counts: Counts): Promise<boolean> {
  const isLow = counts.bestEffort.doubt > 0n || hasHiddenLoss(counts);
  return isLow && (await recheck(ports, of, counts, { by: 'sweep' })) === 'exact';
}
