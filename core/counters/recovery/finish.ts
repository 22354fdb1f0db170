// Brings entries up to date with the eventual count. It goes by what the table holds, never by
// what an event said, so it does not matter how often or in what order it is asked.
import { StoreError, TallylockError } from '../../errors.ts';
import { backoffMs, retry } from '../../retry.ts';
import { sleep } from '../../runtime.ts';
import type { CounterKey, CounterPorts } from '../api.ts';
import { readCountsInOrder, revise, storeEventual, type Counts } from '../items/counts.ts';
import { decodeEntry, eventualAmount, isLive, isUnfinished } from '../items/entry.ts';
import { replacement, type Entry } from '../items/entry.ts';
import { forceRemove, isDecided, mustBeRemoved } from './force-remove.ts';
import { ensureIndexed } from '../items/key-index.ts';
import { entryKey } from '../items/layout.ts';
import { ENTRIES_PER_TRANSACTION, QUIET_MS } from '../limits.ts';
import { chunks, describeKey } from '../writing/rounds.ts';

/** Returns the ids that it could not finish while `hasTime` held, each with its cause. */
export async function finishEntries(
  ports: CounterPorts,
  of: CounterKey,
  ids: Iterable<string>,
  hasTime: () => boolean,
): Promise<Map<string, Error>> {
  const { runtime } = ports;
  const open = new Set(ids);
  const failures = new Map<string, Error>();
  try {
    for (let idleRounds = 0; open.size > 0;) {
      if (!hasTime()) {
        throw new TallylockError('deadline_exceeded', `ran out of time on ${describeKey(of)}`);
      }
      const before = open.size;
      await finishRound(ports, of, await readOpen(ports, of, open, failures), open);
      if (open.size < before) idleRounds = 0;
      if (open.size > 0) await sleep(runtime.clock, backoffMs(runtime, 2 + idleRounds++));
    }
  } catch (error) {
    if (!(error instanceof TallylockError)) throw error;
    // The store may object to a single entry, which must not hold back the others.
    const divisible = error instanceof StoreError && error.fault === 'rejected' && open.size > 1;
    for (const half of chunks([...open], Math.ceil(open.size / 2) || 1)) {
      const failed = divisible
        ? await finishEntries(ports, of, half, hasTime)
        : half.map((id) => [id, error] as const);
      for (const [id, cause] of failed) failures.set(id, cause);
    }
  }
  return failures;
}

/** Reads the open entries, and closes those that need nothing or cannot be read. */
async function readOpen(
  { runtime, table, storeClock }: CounterPorts,
  of: CounterKey,
  open: Set<string>,
  failures: Map<string, Error>,
): Promise<Entry[]> {
  const ids = [...open];
  const items = await retry(runtime, () => table.getMany(ids.map((id) => entryKey({ ...of, id }))));
  const now = storeClock.now().earliest;
  return ids.flatMap((id, index) => {
    try {
      const entry = items[index] && decodeEntry(items[index]);
      if (entry && (isUnfinished(entry) || mustBeRemoved(entry, now))) return [entry];
    } catch (error) {
      failures.set(id, error as Error);
    }
    open.delete(id);
    return [];
  });
}

async function finishRound(
  ports: CounterPorts,
  of: CounterKey,
  entries: readonly Entry[],
  open: Set<string>,
): Promise<void> {
  if (entries.length === 0) return;
  let counts: Counts | undefined = await readCountsInOrder(ports, of);
  const { bestEffort, eventual } = counts;
  await ensureIndexed(ports, of, bestEffort.item);
  const now = ports.storeClock.now().earliest;
  const decided = entries.filter((e) => e.state !== 'pending' || isDecided(e, bestEffort, now));
  const ready = decided.filter((e) => e.state !== 'removing' && !mustBeRemoved(e, now));
  if (now >= (eventual.pausedUntil ?? 0)) {
    for (const chunk of chunks(ready, ENTRIES_PER_TRANSACTION)) {
      counts = await count(ports, of, chunk, counts);
      if (!counts) break;
      for (const { id } of chunk) open.delete(id);
    }
  }
  // These stay open, and the next round takes them off the eventual count.
  const overdue = decided.filter((entry) => mustBeRemoved(entry, now));
  for (const chunk of chunks(overdue, ENTRIES_PER_TRANSACTION)) await forceRemove(ports, of, chunk);
}

/** One transaction. Returns the new counts, or nothing if the entries must be read again. */
async function count(
  { runtime, table, storeClock }: CounterPorts,
  of: CounterKey,
  entries: readonly Entry[],
  { bestEffort, eventual: before }: Counts,
): Promise<Counts | undefined> {
  const now = storeClock.now().latest;
  const released = entries.reduce((sum, entry) => sum + eventualAmount(entry), 0n);
  const added = entries.filter(isLive).reduce((sum, entry) => sum + entry.amount, 0n);
  const total = before.count + added - released;
  // Moving it costs writes to the index, so a busy key does that only now and then.
  const dueAt = before.dueAt !== undefined && before.dueAt > now ? before.dueAt : now + QUIET_MS;
  const eventual = revise(before, {
    count: total,
    released: before.released + released,
    // Every change to a key ends in one of these transactions. If the last of them leaves the
    // counts apart, this is how the sweep comes to know.
    dueAt: total === bestEffort.count ? undefined : dueAt,
    pausedUntil: undefined,
  });
  const writes = entries.map((entry) =>
    replacement(
      of,
      entry,
      isLive(entry)
        ? { ...entry, state: 'counted', counted: true, inherited: 0n }
        : { ...entry, state: 'gone', counted: false, inherited: 0n, at: now },
    ),
  );
  const actions = [...writes, storeEventual(of, eventual)];
  const { applied } = await retry(runtime, () => table.transact(actions));
  return applied ? { bestEffort, eventual } : undefined;
}
