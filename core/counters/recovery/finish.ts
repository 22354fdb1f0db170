// Brings entries up to date with the eventual count. It goes by what the table holds, never by
// what an event said, so it does not matter how often or in what order it is asked.
import { PartialRead } from '../../batch-read.ts';
import { add, missingOr, remove } from '../../clauses.ts';
import { hasFault, TallylockError } from '../../errors.ts';
import { backoffMs, retry } from '../../retry.ts';
import { sleep } from '../../runtime.ts';
import { MARGIN_MS } from '../../store-clock.ts';
import type { Item, ItemKey } from '../../table.ts';
import type { CounterKey, CounterPorts } from '../api.ts';
import { makeDue, NOT_DUE, readCountsInOrder, stillAt, updateEventual } from '../items/counts.ts';
import type { Counts } from '../items/counts.ts';
import { decodeEntry, eventualAmount, hasLapsed, isLive, isUnfinished } from '../items/entry.ts';
import { replacement, type Entry } from '../items/entry.ts';
import { ensureIndexed } from '../items/key-index.ts';
import { entryKey } from '../items/layout.ts';
import { ENTRIES_PER_TRANSACTION, QUIET_MS } from '../limits.ts';
import { chunks, throwIfOutOfTime } from '../writing/rounds.ts';
import { givingUpEarly, SlowKey } from './slow-key.ts';
import { isUndecided, mustBeTakenOver, takeOver } from './take-over.ts';

const ENTRIES_PER_ROUND = 10 * ENTRIES_PER_TRANSACTION;

/**
 * Returns the ids that it could not finish while `hasTime` held, each with its cause. If
 * `impatient`, it gives up early on what is slow on this key alone, with a `SlowKey`.
 */
export async function finishEntries(
  ports: CounterPorts,
  of: CounterKey,
  ids: Iterable<string>,
  hasTime: () => boolean,
  impatient = false,
): Promise<Map<string, Error>> {
  const finisher = new Finisher(ports, of, ids, impatient);
  const { open, failures } = finisher;
  try {
    for (let waits = 0; open.size > 0;) {
      throwIfOutOfTime(of, hasTime);
      // The waits grow even while entries ripen, or each few would cost a transaction.
      if (await finisher.round()) continue;
      await sleep(ports.runtime.clock, backoffMs(ports.runtime, 3 + waits++));
    }
  } catch (error) {
    if (!(error instanceof TallylockError)) throw error;
    // The store may object to a single entry, which must not hold back the others.
    const divisible = hasFault(error, 'rejected') && open.size > 1;
    for (const half of chunks([...open], Math.ceil(open.size / 2) || 1)) {
      const failed = divisible
        ? await finishEntries(ports, of, half, hasTime, impatient)
        : half.map((id) => [id, error] as const);
      for (const [id, cause] of failed) failures.set(id, cause);
    }
  }
  return failures;
}

/** Throws the cause of the first id that it could not finish. */
export async function finishWithin(
  ports: CounterPorts,
  of: CounterKey,
  ids: readonly string[],
  budgetMs: number,
): Promise<void> {
  const { clock } = ports.runtime;
  const deadline = clock.now() + budgetMs;
  const [failure] = (await finishEntries(ports, of, ids, () => clock.now() < deadline)).values();
  if (failure) throw failure;
}

class Finisher {
  readonly open: Set<string>;
  readonly failures = new Map<string, Error>();
  readonly #ports: CounterPorts;
  readonly #of: CounterKey;
  readonly #impatient: boolean;

  constructor(ports: CounterPorts, of: CounterKey, ids: Iterable<string>, impatient: boolean) {
    this.open = new Set(ids);
    this.#of = of;
    this.#impatient = impatient;
    this.#ports = impatient ? { ...ports, table: givingUpEarly(ports, of) } : ports;
  }

  /** Takes the first of the open entries. Returns whether it closed all that it could read. */
  async round(): Promise<boolean> {
    const { open } = this;
    const [ports, of] = [this.#ports, this.#of];
    const entries = await this.#read();
    if (entries.length === 0) return true;
    const counts = await readCountsInOrder(ports, of);
    await ensureIndexed(ports, of, counts.bestEffort.item);
    const { earliest: now, latest } = ports.storeClock.now();
    const { bestEffort, eventual } = counts;
    const ready = entries.filter((e) => !isUndecided(e, bestEffort) && !hasLapsed(e, now));
    if (now >= (eventual.pausedUntil ?? 0)) await this.#count(ready, counts);
    // These stay open, and the next round brings the eventual count up to date with them.
    const overdue = entries.filter((entry) => mustBeTakenOver(entry, bestEffort, now));
    for (const chunk of chunks(overdue, ENTRIES_PER_TRANSACTION)) {
      await takeOver(ports, of, chunk, bestEffort);
    }

    const left = entries.filter(({ id }) => open.has(id));
    for (const { id, state, at } of left) {
      open.delete(id);
      const putOff = state === 'pending' && at > latest + 3 * MARGIN_MS;
      if (this.#impatient && putOff) this.failures.set(id, new SlowKey(of, 'an add is held up'));
      else open.add(id);
    }
    return left.length === 0;
  }

  /** Reads open entries, and closes those that need nothing or cannot be read. */
  async #read(): Promise<Entry[]> {
    const { runtime, table, storeClock } = this.#ports;
    const ids = [...this.open].slice(0, ENTRIES_PER_ROUND);
    const keys = ids.map((id) => entryKey({ ...this.#of, id }));
    const read = await retry<Iterable<[ItemKey, Item | undefined]>>(runtime, async () => {
      try {
        const items = await table.getMany(keys);
        return keys.map((key, index) => [key, items[index]]);
      } catch (error) {
        if (error instanceof PartialRead) return error.read;
        throw error;
      }
    });
    const now = storeClock.now().earliest;
    return [...read].flatMap(([{ sk: id }, item]) => {
      try {
        const entry = item && decodeEntry(item);
        if (entry && (isUnfinished(entry) || hasLapsed(entry, now))) return [entry];
      } catch (error) {
        this.failures.set(id, error as Error);
      }
      this.open.delete(id);
      return [];
    });
  }

  /** A transaction for each chunk, until one finds that the entries must be read again. */
  async #count(entries: readonly Entry[], { bestEffort, eventual }: Counts): Promise<void> {
    const { runtime, table, storeClock } = this.#ports;
    let { count, revision } = eventual;
    for (const chunk of chunks(entries, ENTRIES_PER_TRANSACTION)) {
      const { earliest, latest } = storeClock.now();
      const released = chunk.reduce((sum, entry) => sum + eventualAmount(entry), 0n);
      const added = chunk.filter(isLive).reduce((sum, entry) => sum + entry.amount, 0n);
      count += added - released;
      // Every change to a key ends in one of these transactions. If the last of them leaves the
      // counts apart, this is how the sweep comes to know.
      const apart = count !== bestEffort.count || bestEffort.doubt > 0n;
      // An addition, so that the consumers of a busy key's other shards cannot defeat it.
      const update = updateEventual(
        this.#of,
        [
          add('count', added - released),
          add('released', released),
          remove('pausedUntil'),
          ...(apart ? makeDue(this.#of, latest + QUIET_MS) : NOT_DUE),
        ],
        [
          missingOr('pausedUntil', '<=', earliest),
          ...(apart ? [] : [stillAt('revision', revision)]),
        ],
      );
      const writes = chunk.map((entry) => replacement(this.#of, entry, finished(entry, latest)));
      if (!(await retry(runtime, () => table.transact([...writes, update]))).applied) return;
      revision++;
      for (const { id } of chunk) this.open.delete(id);
    }
  }
}

function finished(entry: Entry, now: number): Entry {
  return isLive(entry)
    ? { ...entry, state: 'counted', counted: true, inherited: 0n }
    : { ...entry, state: 'gone', counted: false, inherited: 0n, at: now };
}
