import { backoffMs } from '../../retry.ts';
import { sleep } from '../../runtime.ts';
import type { CounterKey, CounterPorts } from '../api.ts';
import { readBestEffort } from '../items/counts.ts';
import { readEntry, type Entry } from '../items/entry.ts';
import { forceRemove, isDecided, mustBeRemoved } from './force-remove.ts';
import { untilDecided } from '../writing/rounds.ts';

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
    const undecided =
      entry.state === 'pending' && !isDecided(entry, await readBestEffort(ports, of), now);
    if (!undecided && mustBeRemoved(entry, now)) await forceRemove(ports, of, [entry]);
    else if (!undecided && entry.state !== 'removing') return true;
    else await sleep(runtime.clock, backoffMs(runtime, ++waits));
    entry = await readEntry(ports, { ...of, id: entry.id });
    return undefined;
  });
  return entry;
}
