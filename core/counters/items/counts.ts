// A quota key's two counts. They are separate items, so that the stream consumer's transactions
// never conflict with the sidecars' plain writes.
import { readMany } from '../../batch-read.ts';
import { add, is, missing, remove, set, setIfMissing } from '../../clauses.ts';
import { checkFormat, EXPIRES, FORMAT, updateItem } from '../../format.ts';
import { retry } from '../../retry.ts';
import type { Change, Condition, Item, ItemKey, Write } from '../../table.ts';
import type { CounterKey, CounterPorts, Usage } from '../api.ts';
import { MAX_COUNT } from '../limits.ts';
import { decodeAssignment, type Assignment } from './assignment.ts';
import { firstChanges } from './key-index.ts';
import { declaredName, expiryOf, setExpiry } from './period-name.ts';
import { bestEffortKey, dueAtOf, dueAttributes, eventualKey, integerOf } from './layout.ts';

export interface BestEffort {
  /** Never above the sum of the entries. Negative after a count was lowered twice. */
  readonly count: bigint;
  /** How far `count` may be below the entries that stand; see `doubt.ts`. */
  readonly doubt: bigint;
  /** The sum of all removals of counted entries that were taken off this count. */
  readonly released: bigint;
  /** Raised by whoever corrects `count` or raises `doubt`, to shut out the writes in flight. */
  readonly epoch: number;
  /** Raised with every change of `count`. */
  readonly revision: number;
  /** Store time of the last call that changed it. */
  readonly at: number;
  /** Store time until which a recount asks sidecars to begin no change. */
  readonly pausedUntil?: number;
  /** As stored, with the writers' marks. */
  readonly item: Item | undefined;
}

export interface Eventual {
  /** Always the sum of the entries' eventual amounts. */
  readonly count: bigint;
  /** The sum of all removals of counted entries that were taken off this count. */
  readonly released: bigint;
  readonly revision: number;
  /** Set while the two counts were last seen apart: when the sweep should compare them again. */
  readonly dueAt?: number;
  /** Store time until which an audit holds this count still. */
  readonly pausedUntil?: number;
}

export interface Counts {
  readonly bestEffort: BestEffort;
  readonly eventual: Eventual;
  /** Of a period: what SetLimit gave the key, which lasts from one period to the next. */
  readonly lasting?: Assignment;
}

/** The latest that was seen of what SetLimit gave the key. */
export function assignmentOf({ bestEffort, lasting }: Counts): Assignment {
  const own = decodeAssignment(bestEffort.item);
  return lasting && lasting.n > own.n ? lasting : own;
}

export const larger = (a: bigint, b: bigint): bigint => (a > b ? a : b);
export const smaller = (a: bigint, b: bigint): bigint => (a < b ? a : b);

/**
 * What an add is judged by: the larger count. Removals that the stream has yet to deliver are
 * left out of the eventual one, so that room can be used as soon as it is freed.
 */
export function usage(counts: Counts): bigint {
  return larger(0n, larger(counts.bestEffort.count, counts.eventual.count - undelivered(counts)));
}

export function undelivered({ bestEffort, eventual }: Counts): bigint {
  return larger(0n, bestEffort.released - eventual.released);
}

/** What callers are shown. */
export function shownCounts(counts: Counts): Pick<Usage, 'used' | 'bestEffort' | 'eventual'> {
  const bestEffort = larger(0n, counts.bestEffort.count);
  const eventual = smaller(counts.eventual.count, MAX_COUNT);
  return { used: larger(bestEffort, eventual), bestEffort, eventual };
}

export function decodeBestEffort(item: Item | undefined): BestEffort {
  if (item) checkFormat(item);
  return {
    count: integerOf(item, 'count'),
    doubt: integerOf(item, 'doubt'),
    released: integerOf(item, 'released'),
    epoch: Number(integerOf(item, 'epoch')),
    revision: Number(integerOf(item, 'revision')),
    at: Number(integerOf(item, 'at')),
    pausedUntil: Number(integerOf(item, 'pausedUntil')) || undefined,
    item,
  };
}

function decodeEventual(item: Item | undefined): Eventual {
  if (item) checkFormat(item);
  return {
    count: integerOf(item, 'count'),
    released: integerOf(item, 'released'),
    revision: Number(integerOf(item, 'revision')),
    dueAt: item && dueAtOf(item),
    pausedUntil: Number(integerOf(item, 'pausedUntil')) || undefined,
  };
}

/** Holds while a counting attribute, which starts out missing, still has this value. */
export function stillAt(name: 'epoch' | 'revision', value: number): Condition {
  return value === 0 ? missing(name) : is(name, '=', value);
}

export function moveBestEffort(delta: bigint, released: bigint): Change[] {
  const changes = [add('count', delta), add('revision', 1)];
  return released === 0n ? changes : [...changes, add('released', released)];
}

export function updateBestEffort(
  of: CounterKey,
  changes: readonly Change[],
  when: readonly Condition[] = [],
): Write {
  const expiry = changes.some(({ path }) => path === EXPIRES) ? [] : setExpiry(of.counter);
  return updateItem(bestEffortKey(of), [...changes, ...expiry], ...when);
}

export function updateEventual(
  of: CounterKey,
  changes: readonly Change[],
  when: readonly Condition[] = [],
): Write {
  const revised = [...changes, add('revision', 1), ...setExpiry(of.counter)];
  return updateItem(eventualKey(of), revised, ...when);
}

/** Sets the best-effort count outright, unless it moved since `seen`. */
export function resetBestEffort(
  of: CounterKey,
  seen: BestEffort,
  { count, doubt, released }: Pick<BestEffort, 'count' | 'doubt' | 'released'>,
  changes: readonly Change[],
): Write {
  const sums = [set('count', count), set('doubt', doubt), set('released', released)];
  return updateBestEffort(
    of,
    [...sums, ...changes, ...firstChanges(of, seen.item)],
    [stillAt('revision', seen.revision)],
  );
}

/** Puts the eventual count into the index. Moving it there costs writes, so it stays where it is. */
export function makeDue(of: CounterKey, dueAt: number): Change[] {
  const { upk = '', usk = '' } = dueAttributes(eventualKey(of), dueAt);
  return [setIfMissing('upk', upk), setIfMissing('usk', usk)];
}

export const NOT_DUE: readonly Change[] = [remove('upk'), remove('usk')];

export function revise(before: Eventual, changes: Partial<Eventual>): Eventual {
  return { ...before, ...changes, revision: before.revision + 1 };
}

/** Stores what `revise` returned, unless another revision came first. */
export function storeEventual(of: CounterKey, eventual: Eventual): Write {
  const key = eventualKey(of);
  const { count, released, revision, dueAt, pausedUntil } = eventual;
  const times = { pausedUntil, ...dueAttributes(key, dueAt), [EXPIRES]: expiryOf(of.counter) };
  const item = { v: FORMAT, count, released, revision, ...times };
  return { op: 'put', key, item, when: stillAt('revision', revision - 1) };
}

export async function readBestEffort(ports: CounterPorts, of: CounterKey): Promise<BestEffort> {
  return decodeBestEffort(await retry(ports.runtime, () => ports.table.get(bestEffortKey(of))));
}

export async function readEventual(ports: CounterPorts, of: CounterKey): Promise<Eventual> {
  return decodeEventual(await retry(ports.runtime, () => ports.table.get(eventualKey(of))));
}

/** One request, and no snapshot. */
export async function readCounts(ports: CounterPorts, of: CounterKey): Promise<Counts> {
  return decodeCounts(await readMany(ports.runtime, ports.table, countKeys(of)));
}

/** The items that a key's `Counts` are made of. */
export function countKeys(of: CounterKey): ItemKey[] {
  const counter = declaredName(of.counter);
  const lasting = counter === of.counter ? [] : [bestEffortKey({ counter, key: of.key })];
  return [bestEffortKey(of), eventualKey(of), ...lasting];
}

/** Takes the items of `countKeys`. */
export function decodeCounts([bestEffort, eventual, lasting]: (Item | undefined)[]): Counts {
  return {
    bestEffort: decodeBestEffort(bestEffort),
    eventual: decodeEventual(eventual),
    lasting: lasting && decodeAssignment(lasting),
  };
}

/** For comparing them: the best-effort count has met every entry that the eventual one has. */
export async function readCountsInOrder(ports: CounterPorts, of: CounterKey): Promise<Counts> {
  const eventual = await readEventual(ports, of);
  return { eventual, bestEffort: await readBestEffort(ports, of) };
}
