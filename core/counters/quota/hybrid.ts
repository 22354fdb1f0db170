// The Hybrid way to add and remove: plain writes, ordered so that the best-effort count can only
// run low. An entry exists before the count is raised, and is removed after the count is lowered.
import { isPassing, TallylockError } from '../../errors.ts';
import { MARGIN_MS } from '../../store-clock.ts';
import type { CounterPorts } from '../api.ts';
import type { Counts } from '../items/counts.ts';
import type { Limit } from '../items/doubt.ts';
import {
  afterRemove,
  countedAmount,
  isAbandoned,
  isUnfinished,
  readEntry,
} from '../items/entry.ts';
import { replaceEntry, sameGeneration, type Entry, type Replaced } from '../items/entry.ts';
import { storeEndings } from '../recovery/take-over.ts';
import { throwIfCancelled, untilDecided } from '../writing/rounds.ts';
import type { Step } from './batch.ts';
import type { CountBatcher, StepResult } from './count-batcher.ts';
import { PendingEntry } from './pending.ts';

/** Each takes the store's patience, so these come to about a minute. */
const MAX_UNDO_TRIES = 8;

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
  added: Entry,
  limit: Limit,
): Promise<Attempt> {
  const { ports, batcher } = start;
  return batcher.withTicket(added.ticket, async () => {
    const pending = new PendingEntry(ports, batcher, { ...added, state: 'pending' });
    try {
      return await decide(start, pending, before, limit);
    } catch (error) {
      // The writer's next mark would say that the count includes this entry.
      if (pending.open) batcher.writer.rename();
      throw error;
    } finally {
      pending.stop();
    }
  });
}

async function decide(
  start: Start,
  pending: PendingEntry,
  before: Entry | undefined,
  limit: Limit,
): Promise<Attempt> {
  const { ports } = start;
  const draft = pending.entry;
  let { found } = recognise(ports, draft, await pending.create(before, draft.inherited));
  // An old tombstone is replaced even if the key has filled meanwhile: were TTL to delete it,
  // a late copy of the write above could land after this call was refused.
  if (found?.state === 'gone' && (found.ticket !== draft.ticket || found.writer !== draft.writer)) {
    throwIfCancelled(start.signal);
    ({ found } = recognise(ports, draft, await pending.create(found, 0n)));
  }
  const { entry } = pending;
  if (!sameGeneration(entry, found)) return { status: 'again', found };
  if (found.state !== 'pending') return { status: 'done', counts: start.counts };

  const step = { id: entry.id, delta: entry.amount, limit, ticket: entry.ticket };
  const result = await takeStep(start, entry, step).catch(async (error: unknown) => {
    const passing = error instanceof TallylockError && error.code === 'unavailable';
    if (passing && !(await withdraw(ports, pending, before))) return undefined;
    throw error;
  });
  const counts = result?.counts ?? start.counts;
  if (result?.status === 'unknown') return undo(start, pending, result.error);
  if (result?.status === 'refused' && (await withdraw(ports, pending, before))) {
    return { status: 'refused', counts };
  }
  if (result?.status === 'done' && (pending.prolonged || result.markedBy !== entry.writer)) {
    // Others have no mark to go by. Should this fail too, they take the entry over.
    // It keeps its time, because a move in the index costs two writes.
    await pending.end({ ...entry, state: 'admitted' }).catch(() => undefined);
  }
  // If this call was taken for dead, others may have been told that the entry stands. So it does.
  return { status: 'done', counts };
}

/** For an entry that is known not to be in the count. False if it was taken over first. */
async function withdraw(
  ports: CounterPorts,
  pending: PendingEntry,
  before: Entry | undefined,
): Promise<boolean> {
  const { entry } = pending;
  // A plain tombstone would hide an unfinished generation from the consumer, which has yet to
  // take it off the eventual count and to compare the counts.
  const state = entry.inherited > 0n || (before && isUnfinished(before)) ? 'removed' : 'gone';
  const endedBy = ports.runtime.random.id(10);
  const ended = await pending.end({ ...entry, state, endedBy });
  const { found, unanswered } = recognise(ports, entry, ended);
  pending.open = false;
  return sameGeneration(entry, found) ? found.endedBy === endedBy : unanswered !== undefined;
}

/** For an entry that may or may not be in the count: takes it out of both, to start again. */
async function undo(
  { ports, batcher, counts }: Start,
  pending: PendingEntry,
  why: Error,
): Promise<Attempt> {
  const { of } = batcher;
  const before = pending.entry;
  const after: Entry = { ...before, state: 'removed', endedBy: ports.runtime.random.id(10) };
  const store = (tries: number): Promise<boolean> =>
    storeEndings(ports, of, [{ before, after, undecided: true }]).catch((error: unknown) => {
      // Giving up lets the entry stand, so this outlasts a count that alone is throttled.
      if (isPassing(error) && pending.held && tries < MAX_UNDO_TRIES) return store(tries + 1);
      throw error;
    });
  const found = (await store(1)) ? after : await readEntry(ports, { ...of, id: before.id });
  if (!sameGeneration(before, found)) throw why;
  return found.endedBy === after.endedBy ? { status: 'again', found } : { status: 'done', counts };
}

export async function removeHybrid(start: Start, live: Entry): Promise<Attempt> {
  const { ports, batcher, counts } = start;
  const { of } = batcher;
  const endedBy = ports.runtime.random.id(10);
  const claim: Entry = { ...afterRemove(live, 'removing', ports.storeClock.now().latest), endedBy };
  const { found } = recognise(ports, claim, await replaceEntry(ports, of, live, claim));
  if (found?.endedBy !== endedBy) return { status: 'again', found };
  if (found.state === 'removing') {
    const step = { id: live.id, delta: -live.amount, released: countedAmount(live) };
    const { status } = await takeStep(start, claim, step);
    const after: Entry = { ...claim, state: 'removed' };
    if (status === 'done') await replaceEntry(ports, of, claim, after);
    if (status === 'unknown')
      await storeEndings(ports, of, [{ before: claim, after, undecided: true }]);
  }
  return { status: 'done', counts };
}

/**
 * A newer generation erases the trace of a write whose reply was lost. Nobody touches a call's
 * entry within its window, but after that the call cannot know what it did, and must not guess.
 */
function recognise({ storeClock }: CounterPorts, own: Entry, replaced: Replaced): Replaced {
  const { found, unanswered } = replaced;
  const slow = isAbandoned(own, storeClock.now().latest + MARGIN_MS);
  if (unanswered && slow && !sameGeneration(own, found)) throw unanswered;
  return replaced;
}

/**
 * Ends as `stale` only when somebody else has finished the entry, and so accounted for it. After
 * an error, the count is known not to have moved.
 */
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
