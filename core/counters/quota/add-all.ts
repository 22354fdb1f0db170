// Several adds that stand or fall together. In either mode they are one transaction, so a sidecar
// that dies leaves all of them or none.
import type { AddAllResult, AddResult, CounterKey, CounterPorts } from '../api.ts';
import { isUnsure } from '../items/doubt.ts';
import { isLive, newEntry, readEntry, replaceEntry, replacement } from '../items/entry.ts';
import { sameGeneration, type Entry } from '../items/entry.ts';
import { joined, reserved } from '../items/shares.ts';
import type { KeyLimit } from '../keys/key-limit.ts';
import { stableEntry } from '../recovery/stable-entry.ts';
import { throwIfCancelled, untilDecided } from '../writing/rounds.ts';
import type { Writer } from '../writing/writer.ts';
import type { JointBatcher } from './joint-batcher.ts';
import type { JointResult, JointStep, JointSteps } from './joint-write.ts';
import { otherAmount, reservationOf, type Addition } from './entry-calls.ts';
import { RecountWait } from './recount-wait.ts';

export interface JointAdd extends Addition {
  readonly of: CounterKey;
  readonly id: string;
  readonly limit: KeyLimit;
}

export interface JointCall {
  readonly ports: CounterPorts;
  readonly batcher: JointBatcher;
  readonly writer: Writer;
  readonly signal?: AbortSignal;
}

export function addEntries(call: JointCall, adds: readonly JointAdd[]): Promise<AddAllResult> {
  const { ports, batcher, signal } = call;
  const read = (): Promise<(Entry | undefined)[]> =>
    Promise.all(adds.map((add) => standingEntry(ports, add)));
  return untilDecided((adds[0] as JointAdd).of, async () => {
    const entries = await read();
    throwIfCancelled(signal);
    const steps = adds.map((add, at) => stepOf(call, add, entries[at])) as unknown as JointSteps;
    const taken = await batcher.take(steps);
    if (taken.status === 'stale') return undefined;
    const done = taken.status === 'done';
    const judged = taken.steps.map((step, at) => ({ ...step, add: adds[at] as JointAdd }));
    const behind = await Promise.all(judged.map(({ add, counts }) => add.limit.catchUp(counts)));
    if (!done) {
      if (behind.includes(true) || (await settleDoubt(ports, steps, taken))) return undefined;
      // What filled a key may have been a racing add of these very ids.
      if (!(await read()).every((found, at) => isAsBefore(entries[at], found))) return undefined;
    }
    const results = judged.map(({ add, counts, fits }, at): AddResult => {
      const growth = steps[at]?.delta ?? 0n;
      const answer = add.limit.answer(fits ? 'admitted' : 'limit-reached', counts, growth);
      return { ...answer, created: done && growth > 0n };
    });
    return { status: done ? 'admitted' : 'limit-reached', results };
  });
}

/** Has a key recounted if only the doubt in its count stood in the way, and says whether it did. */
async function settleDoubt(
  ports: CounterPorts,
  steps: JointSteps,
  taken: JointResult,
): Promise<boolean> {
  for (const [at, { of, limit, strict }] of steps.entries()) {
    const counts = taken.steps[at]?.counts;
    if (!limit || !counts) continue;
    const onKey = steps.filter((step) => step.of.counter === of.counter && step.of.key === of.key);
    const demand = { amount: onKey.reduce((sum, { delta }) => sum + delta, 0n), limit, strict };
    if (!isUnsure(counts, demand)) continue;
    await new RecountWait(ports, of).untilSure(counts, demand);
    return true;
  }
  return false;
}

/** The id's entry, past any withdrawal. Throws if it is counted with another amount. */
function standingEntry(ports: CounterPorts, add: JointAdd): Promise<Entry | undefined> {
  const { of, id, amount } = add;
  return untilDecided(of, async () => {
    const entry = await stableEntry(ports, of, await readEntry(ports, { ...of, id }));
    if (entry?.state === 'pending') {
      await replaceEntry(ports, of, entry, { ...entry, state: 'admitted' });
      return undefined;
    }
    if (entry && isLive(entry) && entry.amount !== amount) throw otherAmount(of, entry, amount);
    return { entry };
  }).then(({ entry }) => entry);
}

function stepOf({ ports, writer }: JointCall, add: JointAdd, before: Entry | undefined): JointStep {
  const { of, id, amount, limit } = add;
  const at = ports.storeClock.now().latest;
  const reservation = reservationOf(add, at);
  if (before && isLive(before)) {
    // Written even if nothing changes, so that it is known to stand when the others do.
    return { of, id, delta: 0n, write: replacement(of, before, joined(before, reservation, at)) };
  }
  const entry = newEntry(writer, before, { id, amount, at, ...reserved(reservation) });
  const write = replacement(of, before, entry);
  return { of, id, delta: amount, limit: limit.ceiling, strict: limit.strict, write };
}

function isAsBefore(before: Entry | undefined, found: Entry | undefined): boolean {
  return before ? sameGeneration(before, found) : found === undefined;
}
