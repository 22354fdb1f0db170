// Where each item lives in the counters table. All of this is part of the stored format.
import { quote, TallylockError } from '../../errors.ts';
import { joinKey, splitKey } from '../../format.ts';
import type { Item, ItemKey } from '../../table.ts';
import type { CounterKey, EntryKey } from '../api.ts';
import { periodName } from './period-name.ts';

const ENTRY_PARTITIONS = 8;
const DUE_PARTITIONS = 16;

/** The sparse index of entries and keys that need work, in the order in which they fall due. */
export const DUE_INDEX = 'unfinished';

export const DUE_PKS: readonly string[] = Array.from({ length: DUE_PARTITIONS }, (_, n) =>
  joinKey('due', String(n)),
);

/** Version 0.1.0 would drop the expiry of a period's items. It refuses them by this first part. */
function quotaType(counter: string): string {
  return periodName(counter) === undefined ? 'quota' : 'quota-period';
}

function quotaPk({ counter, key }: CounterKey, part: string): string {
  return joinKey(quotaType(counter), counter, key, part);
}

export function entryPks(of: CounterKey): string[] {
  return Array.from({ length: ENTRY_PARTITIONS }, (_, n) => quotaPk(of, String(n)));
}

export function entryKey(of: EntryKey): ItemKey {
  return { pk: quotaPk(of, String(spread(of.id, ENTRY_PARTITIONS))), sk: of.id };
}

export function bestEffortKey(of: CounterKey): ItemKey {
  return { pk: quotaPk(of, 'best-effort'), sk: 'count' };
}

export function eventualKey(of: CounterKey): ItemKey {
  return { pk: quotaPk(of, 'eventual'), sk: 'count' };
}

export function isBestEffortKey({ pk }: Item): boolean {
  return String(pk).endsWith('#best-effort');
}

export function tallyKey({ counter, key }: CounterKey, shard: number | 'width'): ItemKey {
  return { pk: joinKey('tally', counter, key, String(shard)), sk: 'count' };
}

export function sequenceKey({ counter, key }: CounterKey): ItemKey {
  return { pk: joinKey('sequence', counter, key), sk: 'count' };
}

/** What the partition keys of one quota's items start with, or those of all quotas. */
export function quotaPrefix(counter?: string): string {
  return counter === undefined ? 'quota' : joinKey(quotaType(counter), counter, '');
}

export function periodlessPrefix(): string {
  return joinKey('quota', '');
}

/** The key that a quota's item belongs to, with the id if the item is an entry. */
export function locate({ pk, sk }: Item | ItemKey): CounterKey & { readonly id?: string } {
  const [type, counter, key, part, ...rest] = splitKey(String(pk));
  if (counter && type === quotaType(counter) && key && !rest.length && typeof sk === 'string') {
    if (part === 'best-effort' || part === 'eventual') return { counter, key };
    if (entryKey({ counter, key, id: sk }).pk === pk) return { counter, key, id: sk };
  }
  const item = `${quote(String(pk))} ${quote(String(sk))}`;
  throw new TallylockError('failed_precondition', `item ${item} does not belong to a quota`);
}

/** The attributes that put an item into the index. */
export function dueAttributes({ pk, sk }: ItemKey, dueAt: number | undefined): Item {
  if (dueAt === undefined) return {};
  return { upk: DUE_PKS[spread(pk + sk, DUE_PARTITIONS)], usk: String(dueAt).padStart(15, '0') };
}

export function dueAtOf(item: Item): number | undefined {
  return item.usk === undefined ? undefined : Number(item.usk);
}

/** A whole-number attribute, which is 0 when it or its item is missing. */
export function integerOf(item: Item | undefined, name: string): bigint {
  const value = item?.[name] ?? 0;
  if (typeof value === 'bigint' || Number.isInteger(value)) return BigInt(value as number);
  throw damaged(item ?? {}, `${name} is not a whole number`);
}

export function damaged({ pk, sk }: Item, why: string): TallylockError {
  const item = `${quote(String(pk))} ${quote(String(sk))}`;
  return new TallylockError('failed_precondition', `stored item ${item} is damaged: ${why}`);
}

/** FNV-1a over UTF-16 code units, with the high bits folded into the low ones. */
export function spread(text: string, partitions: number): number {
  let hash = 0x811c9dc5;
  for (let at = 0; at < text.length; at++) hash = Math.imul(hash ^ text.charCodeAt(at), 0x01000193);
  return ((hash ^ (hash >>> 16)) >>> 0) % partitions;
}
