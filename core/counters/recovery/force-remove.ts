// Removing entries on behalf of a caller who is not there.
import { add, set } from '../../clauses.ts';
import { FORMAT, knownFormat } from '../../format.ts';
import { retry } from '../../retry.ts';
import type { Write } from '../../table.ts';
import type { CounterKey, CounterPorts } from '../api.ts';
import { moveBestEffort, type BestEffort } from '../items/counts.ts';
import { countedAmount, hasLapsed, isAbandoned, isLive } from '../items/entry.ts';
import { replacement, type Entry } from '../items/entry.ts';
import { bestEffortKey } from '../items/layout.ts';
import { markOf } from '../items/marks.ts';
import { setExpiry } from '../items/period-name.ts';

/** Whether anyone may now treat a pending entry as admitted, provided that it is still there. */
export function isDecided(entry: Entry, bestEffort: BestEffort, now: number): boolean {
  const decided = markOf(bestEffort.item, entry.writer)?.d ?? 0;
  return entry.ticket <= decided || isAbandoned(entry, now);
}

/** A remove that never finished, or a reservation that was never confirmed. */
export function mustBeRemoved(entry: Entry, now: number): boolean {
  return entry.state === 'removing' ? isAbandoned(entry, now) : hasLapsed(entry, now);
}

/**
 * Marks the entries removed and lowers the best-effort count, unless one of them has changed.
 * An abandoned remove may have lowered it already: then it runs low until it is healed. If not,
 * the new epoch sees to it that it never will.
 */
export async function forceRemove(
  { runtime, table, storeClock }: CounterPorts,
  of: CounterKey,
  entries: readonly Entry[],
): Promise<void> {
  const amount = entries.reduce((sum, entry) => sum + entry.amount, 0n);
  const released = entries.reduce((sum, entry) => sum + countedAmount(entry), 0n);
  const fence = entries.some(({ state }) => state === 'removing') ? [add('epoch', 1)] : [];
  // A reservation is removed only now, however long ago it was added.
  const now = storeClock.now().latest;
  const writes: Write[] = [
    ...entries.map((entry) =>
      replacement(of, entry, { ...entry, state: 'removed', at: isLive(entry) ? now : entry.at }),
    ),
    {
      op: 'update',
      key: bestEffortKey(of),
      changes: [
        set('v', FORMAT),
        ...moveBestEffort(-amount, released),
        ...fence,
        ...setExpiry(of.counter),
      ],
      when: knownFormat,
    },
  ];
  await retry(runtime, () => table.transact(writes));
}
