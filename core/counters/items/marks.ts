// The marks that writers leave on a count item, which make a bare addition safe to resend.
// A write applies only while its stamp is above its writer's mark and above the item's floor.
// Old marks are dropped, and the floor rises to stand in for them, so the item stays small.
import { all, is, missingOr, remove, set } from '../../clauses.ts';
import type { Change, Condition, Item, ItemKey, Write } from '../../table.ts';

const PREFIX = 'w:';

/** This many marks and a key of ordinary length fit in one write unit. */
const USUAL_MARKS = 16;
/** Above this, even recent marks are dropped. */
const MAX_MARKS = 64;
const MAX_DROPPED_AT_ONCE = 32;

/** By now its writer has given up resending, and will not come to ask what happened. */
const OLD_MARK_MS = 30_000;

export interface Mark {
  /** The stamp of the writer's last write. */
  readonly s: number;
  /** The writer has decided all its adds to this key with a ticket up to this one. */
  readonly d?: number;
}

export function markOf(item: Item | undefined, writer: string): Mark | undefined {
  return item?.[PREFIX + writer] as Mark | undefined;
}

export function floorOf(item: Item | undefined): number {
  return Number(item?.floor ?? 0);
}

export function setMark(writer: string, { s, d }: Mark): Change {
  return set(PREFIX + writer, d === undefined ? { s } : { s, d });
}

export function stampIsUnused(writer: string, stamp: number): Condition {
  return all(missingOr('floor', '<', stamp), missingOr([PREFIX + writer, 's'], '<', stamp));
}

/** The write that drops the item's surplus marks, if it has any. */
export function dropOldMarks(key: ItemKey, item: Item, nowMs: number): Write | undefined {
  const names = Object.keys(item).filter((name) => name.startsWith(PREFIX));
  if (names.length <= USUAL_MARKS) return undefined;
  const dropped = names
    .map((name) => ({ name, stamp: (item[name] as unknown as Mark).s }))
    .sort((a, b) => a.stamp - b.stamp)
    .filter(({ stamp }) => names.length > MAX_MARKS || stamp < (nowMs - OLD_MARK_MS) * 1000)
    .slice(0, MAX_DROPPED_AT_ONCE);
  if (dropped.length === 0) return undefined;
  const floor = Math.max(floorOf(item), ...dropped.map(({ stamp }) => stamp));
  return {
    op: 'update',
    key,
    changes: [set('floor', floor), ...dropped.map(({ name }) => remove(name))],
    when: all(
      missingOr('floor', '<=', floor),
      ...dropped.map(({ name }) => is([name, 's'], '<=', floor)),
    ),
  };
}
