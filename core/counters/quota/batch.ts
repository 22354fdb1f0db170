// Decides which of a batch of steps go into one write of the best-effort count.
import type { Write } from '../../table.ts';
import { smaller, usage, type Counts } from '../items/counts.ts';

/** One call's change to the best-effort count. */
export interface Step {
  readonly id: string;
  readonly delta: bigint;
  /** Of a remove: what the eventual count includes of its entry. */
  readonly released?: bigint;
  /** Of an add. */
  readonly limit?: bigint;
  /** Of a Hybrid add. */
  readonly ticket?: number;
  /** Hybrid: the epoch as the call knew it before it last saw its entry unchanged. */
  readonly epoch?: number;
  /** Strict: the write of the entry, which shares a transaction with the count. */
  readonly write?: Write;
}

export interface Batch {
  readonly steps: readonly Step[];
  readonly delta: bigint;
  readonly released: bigint;
  /** The highest stored count on which every one of the adds still fits. */
  readonly ceiling: bigint | undefined;
}

/** Takes the removes, then each add that fits in the order of arrival, and one step per id. */
export function chooseBatch(candidates: readonly Step[], counts: Counts): Batch {
  const used = usage(counts);
  const steps = new Map<string, Step>();
  let delta = 0n;
  let released = 0n;
  let ceiling: bigint | undefined;
  for (const step of candidates.toSorted((a, b) => Number(a.delta > 0n) - Number(b.delta > 0n))) {
    if (steps.has(step.id)) continue;
    if (step.limit !== undefined) {
      const spare = step.limit - (used + delta + step.delta);
      if (spare < 0n) continue;
      const highest = counts.bestEffort.count + spare;
      ceiling = smaller(ceiling ?? highest, highest);
    }
    steps.set(step.id, step);
    delta += step.delta;
    released += step.released ?? 0n;
  }
  return { steps: [...steps.values()], delta, released, ceiling };
}
