// Recounts a key that is in use. Sidecars hold their new calls back for a moment, so that the
// best-effort count stands still while the entries are summed. Nothing but success depends on that
// pause: the sum is stored only if the count has not moved.
import { add, is, missing, remove, set } from '../../clauses.ts';
import { retry } from '../../retry.ts';
import { sleep } from '../../runtime.ts';
import type { Change, Write } from '../../table.ts';
import type { CounterKey, CounterPorts } from '../api.ts';
import { makeDue, readBestEffort, readCountsInOrder, resetBestEffort } from '../items/counts.ts';
import { larger, smaller, stillAt, undelivered, updateBestEffort } from '../items/counts.ts';
import { updateEventual, usage, type BestEffort, type Counts } from '../items/counts.ts';
import { ACCOUNTED_FOR, markChecked, needsCheck } from '../items/doubt.ts';
import { isAbandoned } from '../items/entry.ts';
import { integerOf } from '../items/layout.ts';
import { COMMIT_MS, ENTRIES_PER_TRANSACTION } from '../limits.ts';
import { isOutOfTime } from '../writing/rounds.ts';
import { recount, type Recount } from './recount.ts';
import { SlowKey } from './slow-key.ts';
import { takeOver } from './take-over.ts';

/** No recount starts later than this into a pause, and none takes longer. */
const SETTLE_MS = 1_500;
const RECOUNT_MS = 2_500;

/** The pause ends by itself if its process dies. */
const PAUSE_MS = SETTLE_MS + RECOUNT_MS + 1_000;

/** How long after a pause that left doubt the next may begin. */
const REST_MS = { call: 1_000, sweep: 20_000 };

/** A key too large to be read within a pause is left alone this long, unless it goes quiet. */
const LARGE_KEY_REST_MS = 600_000;

export interface Rechecker {
  readonly by: keyof typeof REST_MS;
  /** A Strict add is waiting to go by the count. */
  readonly strict?: boolean;
}

export function mayRecheck(
  { item, pausedUntil = 0 }: BestEffort,
  by: Rechecker['by'],
  now: number,
): boolean {
  return now >= pausedUntil && now >= Number(integerOf(item, 'restsFrom')) + REST_MS[by];
}

export function isTooLarge({ item }: BestEffort, now: number): boolean {
  return integerOf(item, 'restsFrom') > now + PAUSE_MS;
}

/** `failed`: the key is too large, or did not stand still. `left`: it is not this caller's turn. */
export async function recheck(
  ports: CounterPorts,
  of: CounterKey,
  { bestEffort }: Counts,
  { by, strict }: Rechecker,
): Promise<'exact' | 'failed' | 'left'> {
  const { runtime, table, storeClock } = ports;
  const { earliest, latest } = storeClock.now();
  if (!mayRecheck(bestEffort, by, earliest))
    return isTooLarge(bestEffort, earliest) ? 'failed' : 'left';
  const until = latest + PAUSE_MS;
  const before = bestEffort.pausedUntil;
  const pause = updateBestEffort(
    of,
    [set('pausedUntil', until)],
    [
      before === undefined ? missing('pausedUntil') : is('pausedUntil', '=', before),
      stillAt('epoch', bestEffort.epoch),
    ],
  );
  const { item } = await retry(runtime, () => table.write(pause));
  if (item?.pausedUntil !== until) return 'left';

  const outcome = await recountPaused(ports, of, strict ? [markChecked(latest)] : []);
  const restsFrom = storeClock.now().earliest + (outcome === 'large' ? LARGE_KEY_REST_MS : 0);
  const rest = outcome === 'exact' ? remove('restsFrom') : set('restsFrom', restsFrom);
  const resume = updateBestEffort(
    of,
    [remove('pausedUntil'), rest],
    [is('pausedUntil', '=', until)],
  );
  await retry(runtime, () => table.write(resume));
  return outcome === 'exact' ? outcome : 'failed';
}

/**
 * For a key that still needs its check: it is too large, or kept busy by sidecars that do not pause.
 * All that the eventual count says against the best-effort one goes into the doubt.
 */
export async function assumeTheWorst(ports: CounterPorts, of: CounterKey): Promise<void> {
  const counts = await readCountsInOrder(ports, of);
  if (!needsCheck(counts)) return;
  const { count, doubt, epoch } = counts.bestEffort;
  const more = undelivered(counts) + larger(0n, usage(counts) - count - doubt);
  const now = ports.storeClock.now().latest;
  const changes = [add('doubt', more), markChecked(now), ...ACCOUNTED_FOR];
  await store(ports, of, updateBestEffort(of, changes, [stillAt('epoch', epoch)]), more);
}

async function recountPaused(
  ports: CounterPorts,
  of: CounterKey,
  marks: readonly Change[],
): Promise<'exact' | 'busy' | 'large'> {
  const { clock } = ports.runtime;
  for (const giveUpAt = clock.now() + SETTLE_MS; clock.now() < giveUpAt;) {
    const since = await readCountsInOrder(ports, of);
    await sleep(clock, COMMIT_MS);
    if ((await readBestEffort(ports, of)).revision !== since.bestEffort.revision) continue;
    const endsAt = clock.now() + RECOUNT_MS;
    const found = await recount(ports, of, { since, hasTime: () => clock.now() < endsAt }).catch(
      (error: unknown) => {
        // A hot partition says nothing about the key's size.
        if (error instanceof SlowKey) return 'busy' as const;
        if (isOutOfTime(error)) return 'large' as const;
        throw error;
      },
    );
    if (typeof found === 'string') return found;
    const stored = await storeSum(ports, of, found, marks);
    if (stored && found.undecided.length === 0) return 'exact';
    const now = ports.storeClock.now().earliest;
    const abandoned = found.undecided.filter((entry) => isAbandoned(entry, now));
    if (abandoned.length === 0) continue;
    await takeOver(ports, of, abandoned.slice(0, ENTRIES_PER_TRANSACTION), since.bestEffort);
  }
  return 'busy';
}

/** The count becomes the sum of the entries that are sure to stand, and its doubt the rest. */
function storeSum(
  ports: CounterPorts,
  of: CounterKey,
  { counts: { bestEffort }, later, sure, doubt, unreleased }: Recount,
  marks: readonly Change[],
): Promise<boolean> {
  const released = smaller(bestEffort.released, later.eventual.released + unreleased);
  const write = resetBestEffort(of, bestEffort, { count: sure, doubt, released }, [
    ...ACCOUNTED_FOR,
    ...marks,
  ]);
  return store(ports, of, write, doubt);
}

/** Doubt leaves the key due, so that the sweep comes back to it. */
async function store(
  { runtime, table, storeClock }: CounterPorts,
  of: CounterKey,
  write: Write,
  doubt: bigint,
): Promise<boolean> {
  const due = updateEventual(of, makeDue(of, storeClock.now().latest));
  const send = (): Promise<{ applied: boolean }> =>
    doubt > 0n ? table.transact([write, due]) : table.write(write);
  return (await retry(runtime, send)).applied;
}
