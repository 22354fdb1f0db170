import { backoffMs } from '../../retry.ts';
import { sleep } from '../../runtime.ts';
import type { CounterKey, CounterPorts } from '../api.ts';
import { readBestEffort } from '../items/counts.ts';
import { readEntry, type Entry } from '../items/entry.ts';
import { untilDecided } from '../writing/rounds.ts';
import { isUndecided, mustBeTakenOver, takeOver } from './take-over.ts';

/**
 * Waits out any other call that is halfway through the entry, and ends a lapsed reservation.
 * An entry that comes back `pending` has had its decision, but may have been withdrawn since it
 * was read: only a write that replaces it shows that it stands.
 */
export async function stableEntry(
  ports: CounterPorts,
  of: CounterKey,
  seen: Entry | undefined,
): Promise<Entry | undefined> {
  const { runtime, storeClock } = ports;
  let entry = seen;
  let waits = 0;
  await untilDecided(of, async () => {
    if (!entry) return true;
    const now = storeClock.now().earliest;
    const bestEffort = entry.state === 'pending' ? await readBestEffort(ports, of) : undefined;
    if (mustBeTakenOver(entry, bestEffort, now)) await takeOver(ports, of, [entry], bestEffort);
    else if (!isUndecided(entry, bestEffort)) return true;
    else await sleep(runtime.clock, backoffMs(runtime, ++waits));
    entry = await readEntry(ports, { ...of, id: entry.id });
    return undefined;
  });
  return entry;
}
