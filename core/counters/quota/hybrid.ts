// The Hybrid way to add and remove: plain writes, ordered so that the best-effort count can only
// run low. An entry exists before the count is raised, and is removed after the count is lowered.
import { MARGIN_MS } from '../../store-clock.ts';
import type { CounterPorts } from '../api.ts';
import type { Counts } from '../items/counts.ts';
import { countedAmount, isAbandoned, isUnfinished, readEntry } from '../items/entry.ts';
import { replaceEntry, sameGeneration, type Entry, type Replaced } from '../items/entry.ts';
import type { CountBatcher, StepResult } from './count-batcher.ts';
import type { Limit, Step } from './batch.ts';
import { throwIfCancelled, untilDecided } from '../writing/rounds.ts';

export type Attempt =
  | { readonly status: 'done' | 'refused'; readonly counts: Counts }
  /** Nothing was decided: start again from the entry that was found. */
  | { readonly status: 'again'; readonly found: Entry | undefined };

export interface Start {
  readonly ports: CounterPorts;
  readonly batcher: CountBatcher;
  /** Read before the entry is written, which is what makes their epoch a fence. */
  readonly counts: Counts;
  readonly signal?: AbortSignal;
}

export function addHybrid(
  start: Start,
  before: Entry | undefined,
  draft: Omit<Entry, 'state' | 'ticket'>,
  limit: Limit,
): Promise<Attempt> {
  const { ports, batcher } = start;
  return batcher.withTicket(async (ticket) => {
    let entry: Entry = { ...draft, state: 'pending', ticket };
    let { found } = await writeOwn(start, before, entry);
    // An old tombstone is replaced even if the key has filled meanwhile: were TTL to delete it,
    // a late copy of the write above could land after this call was refused.
    if (found?.state === 'gone' && (found.ticket !== ticket || found.writer !== entry.writer)) {
      throwIfCancelled(start.signal);
      entry = { ...entry, inherited: 0n };
      ({ found } = await writeOwn(start, found, entry));
    }
    if (!sameGeneration(entry, found)) return { status: 'again', found };
    if (found.state !== 'pending') return { status: 'done', counts: start.counts };

    const step = { id: entry.id, delta: entry.amount, limit, ticket };
    const { status, counts } = await takeStep(start, entry, step);
    if (status !== 'refused') return { status: 'done', counts };

    // A plain tombstone would hide an unfinished generation from the consumer, which has yet to
    // take it off the eventual count and to compare the counts.
    const state = entry.inherited > 0n || (before && isUnfinished(before)) ? 'removed' : 'gone';
    const endedBy = ports.runtime.random.id(10);
    const { found: left, doubt } = await writeOwn(start, entry, { ...entry, state, endedBy });
    const withdrawn = sameGeneration(entry, left) ? left.endedBy === endedBy : doubt !== undefined;
    // If this call was taken for dead, others may have been told that the entry stands. So it does.
    return { status: withdrawn ? 'refused' : 'done', counts };
  });
}

export async function removeHybrid(start: Start, live: Entry): Promise<Attempt> {
  const { ports, batcher, counts } = start;
  const endedBy = ports.runtime.random.id(10);
  const claim: Entry = { ...live, state: 'removing', at: ports.storeClock.now().latest, endedBy };
  const { found } = await writeOwn(start, live, claim);
  if (found?.endedBy !== endedBy) return { status: 'again', found };
  if (found.state === 'removing') {
    const step = { id: live.id, delta: -live.amount, released: countedAmount(live) };
    const { status } = await takeStep(start, claim, step);
    if (status === 'done')
      await replaceEntry(ports, batcher.of, claim, { ...claim, state: 'removed' });
  }
  return { status: 'done', counts };
}

/**
 * A newer generation erases the trace of a write whose reply was lost. Nobody touches a call's
 * entry within its window, but after that the call cannot know what it did, and must not guess.
 */
async function writeOwn(
  { ports, batcher }: Start,
  before: Entry | undefined,
  after: Entry,
): Promise<Replaced> {
  const { found, doubt } = await replaceEntry(ports, batcher.of, before, after);
  const slow = isAbandoned(after, ports.storeClock.now().latest + MARGIN_MS);
  if (doubt && slow && !sameGeneration(after, found)) throw doubt;
  return { found, doubt };
}

/** Ends as `stale` only when somebody else has finished the entry, and so accounted for it. */
function takeStep(
  { ports, batcher, counts }: Start,
  entry: Entry,
  step: Step,
): Promise<StepResult> {
  let { epoch } = counts.bestEffort;
  return untilDecided(batcher.of, async () => {
    const result = await batcher.take({ ...step, epoch });
    if (result.status !== 'stale') return result;
    epoch = result.counts.bestEffort.epoch;
    const found = await readEntry(ports, { ...batcher.of, id: entry.id });
    return sameGeneration(entry, found) && found.state === entry.state ? undefined : result;
  });
}
