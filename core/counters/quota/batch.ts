// Decides which of a batch of steps go into one write of the best-effort count.
import { missingOr, set } from '../../clauses.ts';
import type { Change, Condition, Write } from '../../table.ts';
import type { CounterKey } from '../api.ts';
import { noAssignmentAfter } from '../items/assignment.ts';
import { assignmentOf, moveBestEffort, smaller, stillAt } from '../items/counts.ts';
import type { Counts } from '../items/counts.ts';
import { mostUsage, recordMode, surelyFits, type Demand, type Limit } from '../items/doubt.ts';
import { firstChanges } from '../items/key-index.ts';

/** One call's change to the best-effort count. */
export interface Step {
  readonly id: string;
  readonly delta: bigint;
  /** Of a remove: what the eventual count includes of its entry. */
  readonly released?: bigint;
  /** Of a step that needs room. */
  readonly limit?: Limit;
  /** Of such a step that must not go by a count that Hybrid calls may have left low. */
  readonly strict?: boolean;
  /** Of a Hybrid add. */
  readonly ticket?: number;
  /** Hybrid: the epoch as the call knew it before it last saw its entry unchanged. */
  readonly epoch?: number;
  /** Strict: the write of the entry, which shares a transaction with the count. */
  readonly write?: Write;
  /** `write` assumes that there is no entry. It is looked for when the counts are read. */
  readonly unread?: boolean;
}

export interface Batch {
  readonly steps: readonly Step[];
  readonly delta: bigint;
  readonly released: bigint;
  /** The highest stored count on which every one of the adds still fits. */
  readonly ceiling: bigint | undefined;
}

export function demandOf({ delta, limit, strict }: Step): Demand | undefined {
  return limit && { amount: delta, limit, strict };
}

/** Takes the removes, then each add that fits in the order of arrival, and one step per id. */
export function chooseBatch(candidates: readonly Step[], counts: Counts): Batch {
  const used = mostUsage(counts);
  const steps = new Map<string, Step>();
  let delta = 0n;
  let released = 0n;
  let ceiling: bigint | undefined;
  for (const step of candidates.toSorted((a, b) => Number(a.delta > 0n) - Number(b.delta > 0n))) {
    if (steps.has(step.id)) continue;
    const demand = demandOf(step);
    if (demand) {
      if (!surelyFits(counts, { ...demand, amount: delta + step.delta })) continue;
      const spare = demand.limit(counts) - (used + delta + step.delta);
      const highest = counts.bestEffort.count + spare;
      ceiling = smaller(ceiling ?? highest, highest);
    }
    steps.set(step.id, step);
    delta += step.delta;
    released += step.released ?? 0n;
  }
  return { steps: [...steps.values()], delta, released, ceiling };
}

/** What a batch does to the best-effort count, and on which conditions. */
export function countUpdate(
  of: CounterKey,
  { steps, delta, released, ceiling }: Batch,
  counts: Counts,
  now: number,
): { changes: Change[]; when: Condition[] } {
  const { epoch, item } = counts.bestEffort;
  const hybrid = steps.some(({ write }) => !write);
  const hasRoom =
    ceiling === undefined
      ? []
      : [missingOr('count', '<=', ceiling), noAssignmentAfter(assignmentOf(counts).n)];
  return {
    changes: [
      ...moveBestEffort(delta, released),
      set('at', now),
      ...recordMode(counts, hybrid, now),
      ...firstChanges(of, item),
    ],
    when: [stillAt('epoch', epoch), ...hasRoom],
  };
}

/** Each step of a batch, with the counts as they would stand had the batch ended with it. */
export function countsByStep({ steps }: Batch, after: Counts): [Step, Counts][] {
  let count = steps.reduce((rest, { delta }) => rest - delta, after.bestEffort.count);
  return steps.map((step) => {
    count += step.delta;
    return [step, { ...after, bestEffort: { ...after.bestEffort, count } }];
  });
}
