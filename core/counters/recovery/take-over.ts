// Finishing the work of a caller who is not there: an add or a remove that was cut off, or a
// reservation that was never confirmed.
import { add } from '../../clauses.ts';
import { retry } from '../../retry.ts';
import type { CounterKey, CounterPorts } from '../api.ts';
import { moveBestEffort, updateBestEffort, type BestEffort } from '../items/counts.ts';
import { NEXT_EPOCH } from '../items/doubt.ts';
import { countedAmount, hasLapsed, isAbandoned, isLive } from '../items/entry.ts';
import { replacement, type Entry } from '../items/entry.ts';
import { markOf } from '../items/marks.ts';

/**
 * Whether a Hybrid call is halfway through the entry, so that the best-effort count may or may not
 * include it. A pending entry that is past this has been counted, provided that it is still there.
 */
export function isUndecided(entry: Entry, bestEffort: BestEffort | undefined): boolean {
  if (entry.state !== 'pending') return entry.state === 'removing';
  return entry.ticket > (markOf(bestEffort?.item, entry.writer)?.d ?? 0);
}

export function mustBeTakenOver(
  entry: Entry,
  bestEffort: BestEffort | undefined,
  now: number,
): boolean {
  return isUndecided(entry, bestEffort) ? isAbandoned(entry, now) : hasLapsed(entry, now);
}

/** An abandoned add stands, because its caller may have been told so. The others are removed. */
export async function takeOver(
  ports: CounterPorts,
  of: CounterKey,
  entries: readonly Entry[],
  bestEffort: BestEffort | undefined,
): Promise<void> {
  // A reservation is removed only now, however long ago it was added.
  const now = ports.storeClock.now().latest;
  const endings = entries.map((before): Ending => {
    const undecided = isUndecided(before, bestEffort);
    if (undecided && isLive(before))
      return { before, after: { ...before, state: 'admitted' }, undecided };
    const at = undecided ? before.at : now;
    return { before, after: { ...before, state: 'removed', at }, undecided };
  });
  await storeEndings(ports, of, endings);
}

export interface Ending {
  readonly before: Entry;
  readonly after: Entry;
  /** The count is left as low as that can make it, and the amount goes into its doubt. */
  readonly undecided: boolean;
}

/** One transaction, unless an entry has changed. The new epoch shuts out the calls' own writes. */
export async function storeEndings(
  { runtime, table }: CounterPorts,
  of: CounterKey,
  endings: readonly Ending[],
): Promise<boolean> {
  let [delta, released, doubt] = [0n, 0n, 0n];
  for (const { after, undecided } of endings) {
    if (undecided) doubt += after.amount;
    if (isLive(after)) continue;
    delta -= after.amount;
    released += countedAmount(after);
  }
  const doubted = doubt > 0n ? [add('doubt', doubt), ...NEXT_EPOCH] : [];
  const writes = [
    ...endings.map(({ before, after }) => replacement(of, before, after)),
    updateBestEffort(of, [...moveBestEffort(delta, released), ...doubted]),
  ];
  return (await retry(runtime, () => table.transact(writes))).applied;
}
