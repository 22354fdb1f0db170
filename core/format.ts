// What every stored item has in common: a format version, and keys that cannot collide.
import { all, missingOr, set } from './clauses.ts';
import { TallylockError } from './errors.ts';
import type { Change, Condition, Item, ItemKey, Write } from './table.ts';

/** Stored in every item as `v`. */
export const FORMAT = 1;

/** The attribute that both tables' TTL reads, in seconds since the epoch. */
export const EXPIRES = 'expires';

/** Keeps a write that has not read its item away from an item of a newer format. */
export const knownFormat: Condition = missingOr('v', '=', FORMAT);

/** Changes an item of this format, or creates one. */
export function updateItem(key: ItemKey, changes: readonly Change[], ...when: Condition[]): Write {
  const versioned = [set('v', FORMAT), ...changes];
  return { op: 'update', key, changes: versioned, when: all(knownFormat, ...when) };
}

export function checkFormat(item: Item, newest = FORMAT): void {
  if (typeof item.v === 'number' && item.v >= FORMAT && item.v <= newest) return;
  throw new TallylockError(
    'failed_precondition',
    `a stored item has format ${String(item.v)}, and this release reads format ${newest}; ` +
      'upgrade Tallylock here',
  );
}

/** Joins parts with `#`, escaping them so that different parts never give the same text. */
export function joinKey(...parts: readonly string[]): string {
  return parts.map((part) => part.replaceAll('\\', '\\\\').replaceAll('#', '\\#')).join('#');
}

export function splitKey(joined: string): string[] {
  const parts = [''];
  for (let at = 0; at < joined.length; at++) {
    if (joined[at] === '#') parts.push('');
    else parts[parts.length - 1] += joined.charAt(joined[at] === '\\' ? ++at : at);
  }
  return parts;
}
