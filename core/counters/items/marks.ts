// The marks that writers leave on a count item, which make a bare addition safe to resend.
// A write applies only while its stamp is above its writer's mark and above the item's floor.
// Old marks are dropped, and the floor rises to stand in for them. An item has room for only a few
// recent marks, whatever the size of the fleet: the other writers go without.
import { add, all, any, exists, missingOr, remove, set } from '../../clauses.ts';
import type { Change, Condition, Item } from '../../table.ts';

const PREFIX = 'w:';

/** This many marks, the other attributes and a key of ordinary length fit in one write unit. */
export const MAX_MARKS = 16;
const MAX_DROPPED_AT_ONCE = 16;

/** By now its writer has given up resending, and will not come to ask what happened. */
const OLD_MARK_MS = 12_000;

export interface Mark {
  /** The stamp of the writer's last write. */
  readonly s: number;
  /** The writer has decided all its adds to this key with a ticket up to this one. */
  readonly d?: number;
}

/** A part of an update. */
export interface Clauses {
  readonly changes: readonly Change[];
  readonly when: readonly Condition[];
}

export interface Marking extends Clauses {
  /** Of a writer's first mark: the write cannot apply once `joinedOf` has reached this. */
  readonly joinsBelow?: number;
}

export function markOf(item: Item | undefined, writer: string): Mark | undefined {
  return item?.[PREFIX + writer] as Mark | undefined;
}

export function floorOf(item: Item | undefined): number {
  return Number(item?.floor ?? 0);
}

/** Raised by every write that may have added a mark. */
export function joinedOf(item: Item | undefined): number {
  return Number(item?.joined ?? 0);
}

export function countMarks(item: Item | undefined): number {
  return Object.keys(item ?? {}).filter((name) => name.startsWith(PREFIX)).length;
}

export function setMark(writer: string, { s, d }: Mark): Change {
  return set(PREFIX + writer, d === undefined ? { s } : { s, d });
}

export function stampIsUnused(writer: string, stamp: number): Condition {
  return all(missingOr('floor', '<', stamp), missingOr([PREFIX + writer, 's'], '<', stamp));
}

/** Drops the old marks of other writers from an item that is full. */
export function dropOldMarks(seen: Item | undefined, writer: string, nowMs: number): Clauses {
  const dropped = oldMarks(seen, writer, nowMs);
  if (dropped.length === 0) return { changes: [], when: [] };
  const floor = Math.max(floorOf(seen), ...dropped.map(({ stamp }) => stamp));
  return {
    changes: [set('floor', floor), ...dropped.map(({ name }) => remove(name))],
    when: [
      missingOr('floor', '<=', floor),
      ...dropped.map(({ name }) => missingOr([name, 's'], '<=', floor)),
    ],
  };
}

/** Leaves the mark, given room beside those that `dropOldMarks` keeps. */
export function leaveMark(
  seen: Item | undefined,
  writer: string,
  mark: Mark,
  nowMs: number,
): Marking | undefined {
  const changes = [setMark(writer, mark)];
  const when = [stampIsUnused(writer, mark.s)];
  if (markOf(seen, writer)) return { changes, when };
  const room = MAX_MARKS - countMarks(seen) + oldMarks(seen, writer, nowMs).length;
  if (room <= 0) return undefined;
  // Any number of writers may have seen the same room.
  const joinsBelow = joinedOf(seen) + room;
  return {
    changes: [...changes, add('joined', 1)],
    when: [...when, any(exists(PREFIX + writer), missingOr('joined', '<', joinsBelow))],
    joinsBelow,
  };
}

function oldMarks(
  seen: Item | undefined,
  writer: string,
  nowMs: number,
): { name: string; stamp: number }[] {
  if (!seen || countMarks(seen) < MAX_MARKS) return [];
  return Object.keys(seen)
    .filter((name) => name.startsWith(PREFIX) && name !== PREFIX + writer)
    .map((name) => ({ name, stamp: (seen[name] as unknown as Mark).s }))
    .filter(({ stamp }) => stamp < (nowMs - OLD_MARK_MS) * 1000)
    .sort((a, b) => a.stamp - b.stamp)
    .slice(0, MAX_DROPPED_AT_ONCE);
}
