// When the best-effort count may be believed. A Hybrid call that is cut off may or may not have
// moved it. Whoever finishes that call's entry assumes the lower count, and stores the difference
// as `doubt`. So the entries that stand come to at least `count`, and at most `count + doubt`.
import { add, derive, remove, set, setIfMissing } from '../../clauses.ts';
import type { Change, Write } from '../../table.ts';
import type { CounterKey } from '../api.ts';
import { MAX_COUNT } from '../limits.ts';
import {
  larger,
  stillAt,
  updateBestEffort,
  usage,
  type BestEffort,
  type Counts,
} from './counts.ts';
import { integerOf } from './layout.ts';

/** A change of mode has reached every sidecar by then. */
const SWITCH_MS = 15_000;

/** Version 0.1.0 keeps no doubt, and raises `epoch` alone. That is how its corrections show. */
export const NEXT_EPOCH: readonly Change[] = [add('epoch', 1), add('ownEpoch', 1)];

/** Shuts out the writes that were made in this epoch and are still in flight. */
export function endEpoch(of: CounterKey, epoch: number): Write {
  return updateBestEffort(of, NEXT_EPOCH, [stillAt('epoch', epoch)]);
}

/** It depends on the counts, which carry what SetLimit gave the key. */
export type Limit = (counts: Counts) => bigint;

/** What a call asks of a key. */
export interface Demand {
  readonly amount: bigint;
  readonly limit: Limit;
  readonly strict?: boolean;
}

export function mostUsage(counts: Counts): bigint {
  return larger(usage(counts), counts.bestEffort.count + counts.bestEffort.doubt);
}

/** Whether the count shows signs of being lower than its doubt allows for. */
export function hasHiddenLoss(counts: Counts): boolean {
  const { count, doubt, epoch, item } = counts.bestEffort;
  return usage(counts) > count + doubt || epoch !== Number(integerOf(item, 'ownEpoch'));
}

/** After Hybrid calls, an entry may be waiting that neither the count nor its doubt includes. */
export function needsCheck(counts: Counts): boolean {
  return !isNew(counts) && (checkedAt(counts.bestEffort) === 0 || hasHiddenLoss(counts));
}

export function surelyFits(counts: Counts, { amount, limit, strict }: Demand): boolean {
  if (strict && limit(counts) < MAX_COUNT && needsCheck(counts)) return false;
  return mostUsage(counts) + amount <= limit(counts);
}

/** Whether these counts are enough neither to admit the amount nor to refuse it. */
export function isUnsure(counts: Counts, demand: Demand): boolean {
  return usage(counts) + demand.amount <= demand.limit(counts) && !surelyFits(counts, demand);
}

/** For a write after which the count and its doubt account for everything. */
export const ACCOUNTED_FOR: readonly Change[] = [
  add('revision', 1),
  add('epoch', 1),
  derive('ownEpoch', 'epoch', 0, 1),
];

export function markChecked(now: number): Change {
  return set('checkedAt', now);
}

/** For a call's write. A key that starts with transactions has had no Hybrid call to check. */
export function recordMode(counts: Counts, hybrid: boolean, now: number): Change[] {
  if (!hybrid) return isNew(counts) ? [setIfMissing('checkedAt', 1)] : [];
  const at = checkedAt(counts.bestEffort);
  return at > 0 && now > at + SWITCH_MS ? [remove('checkedAt')] : [];
}

function checkedAt({ item }: BestEffort): number {
  return Number(integerOf(item, 'checkedAt'));
}

function isNew({ bestEffort, eventual }: Counts): boolean {
  return bestEffort.revision === 0 && eventual.revision === 0;
}
