// Sums a key's entries, and tells which of its counts may be held against the sums.
import { retry } from '../../retry.ts';
import type { Item } from '../../table.ts';
import type { CounterKey, CounterPorts } from '../api.ts';
import { readCountsInOrder, resetBestEffort, revise, storeEventual } from '../items/counts.ts';
import type { Counts } from '../items/counts.ts';
import { ACCOUNTED_FOR } from '../items/doubt.ts';
import { decodeEntry, eventualAmount, hasLapsed, isLive, isUnfinished } from '../items/entry.ts';
import type { Entry } from '../items/entry.ts';
import { entryPks } from '../items/layout.ts';
import { STREAM_GRACE_MS, SWEEP_GRACE_MS } from '../limits.ts';
import { throwIfOutOfTime } from '../writing/rounds.ts';
import { isUndecided } from './take-over.ts';

const MAX_LISTED = 10_000;

export interface Recount {
  /** As they stood before the entries were read, and after. */
  readonly counts: Counts;
  readonly later: Counts;
  /** The number of live entries, and the sum of their amounts. */
  readonly entries: number;
  readonly total: bigint;
  /** The first of the entries that a Hybrid call is halfway through, and the sum of them all. */
  readonly undecided: readonly Entry[];
  readonly doubt: bigint;
  /** `total` without those. */
  readonly sure: bigint;
  /** The removals that the eventual count has yet to take in. */
  readonly unreleased: bigint;
  /** What the eventual count should be, unless it changed while the entries were read. */
  readonly eventualSum: bigint | undefined;
  /** Nothing changed and nothing is unfinished, so both counts should be `total`. */
  readonly atRest: boolean;
  /** The first of the unfinished entries. */
  readonly unfinished: readonly string[];
  /** The number of entries that the stream or the sweep should have finished by now. */
  readonly overdue: number;
}

export interface RecountOptions {
  /** An earlier reading. A count is judged only if it has stood still from then. */
  readonly since?: Counts;
  readonly hasTime?: () => boolean;
  readonly onProgress?: (itemsRead: number) => void;
}

export async function recount(
  ports: CounterPorts,
  of: CounterKey,
  { since, hasTime = () => true, onProgress }: RecountOptions,
): Promise<Recount> {
  const { runtime, table, storeClock } = ports;
  const counts = since ?? (await readCountsInOrder(ports, of));
  const now = storeClock.now().earliest;
  const sums = {
    entries: 0,
    total: 0n,
    sure: 0n,
    doubt: 0n,
    unreleased: 0n,
    eventualSum: 0n,
    overdue: 0,
  };
  const undecided: Entry[] = [];
  const unfinished: string[] = [];
  const readPartition = async (pk: string): Promise<void> => {
    let after: Item | undefined;
    do {
      throwIfOutOfTime(of, hasTime);
      const page = await retry(runtime, () => table.query({ pk, after }));
      for (const entry of page.items.map(decodeEntry)) {
        sums.eventualSum += eventualAmount(entry);
        if (isLive(entry)) {
          sums.entries++;
          sums.total += entry.amount;
        }
        sums.unreleased += isLive(entry) ? entry.inherited : eventualAmount(entry);
        if (isUndecided(entry, counts.bestEffort)) {
          sums.doubt += entry.amount;
          if (undecided.length < MAX_LISTED) undecided.push(entry);
        } else if (isLive(entry)) sums.sure += entry.amount;
        const unswept = hasLapsed(entry, now - SWEEP_GRACE_MS);
        if (!unswept && !isUnfinished(entry)) continue;
        if (unswept || entry.at < now - STREAM_GRACE_MS) sums.overdue++;
        if (unfinished.length < MAX_LISTED) unfinished.push(entry.id);
      }
      onProgress?.(page.items.length);
      after = page.next;
    } while (after);
  };
  await Promise.all(entryPks(of).map(readPartition));

  const later = await readCountsInOrder(ports, of);
  const still = (name: 'bestEffort' | 'eventual'): boolean =>
    later[name].revision === counts[name].revision;
  return {
    ...sums,
    counts,
    later,
    undecided,
    eventualSum: still('eventual') ? sums.eventualSum : undefined,
    atRest: still('eventual') && still('bestEffort') && unfinished.length === 0,
    unfinished,
  };
}

/**
 * Sets both counts of a key at rest to its total, unless either has moved since. The new epoch
 * shuts out a late write for an entry that the total already includes.
 */
export async function resetCounts(
  { runtime, table }: CounterPorts,
  of: CounterKey,
  { counts, total }: Recount,
): Promise<boolean> {
  const eventual = revise(counts.eventual, {
    count: total,
    dueAt: undefined,
    pausedUntil: undefined,
  });
  const sums = { count: total, doubt: 0n, released: eventual.released };
  const writes = [
    resetBestEffort(of, counts.bestEffort, sums, ACCOUNTED_FOR),
    storeEventual(of, eventual),
  ];
  return (await retry(runtime, () => table.transact(writes))).applied;
}
