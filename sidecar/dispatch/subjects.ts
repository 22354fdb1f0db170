// The keys that a call or a request to the store is about, so that no key uses up what all share.
import type { Message } from '@bufbuild/protobuf';
import { declaredName } from '../../core/counters/items/period-name.ts';
import { quote } from '../../core/errors.ts';
import { joinKey, splitKey } from '../../core/format.ts';
import { decodeHold } from '../../core/locks/calls/hold-name.ts';

/** A Lock's or Counter's name and a key, joined as in a partition key. */
export type Subject = string;

/** The fields by which the requests of all services name keys. */
interface Naming {
  readonly lock?: string;
  readonly counter?: string;
  readonly storeName?: string;
  readonly key?: string;
  readonly keys?: readonly string[];
  readonly resourceId?: string;
  readonly hold?: string;
  readonly adds?: readonly Naming[];
}

/** Each key once, however often the request names it. */
export function subjectsOf(request: Message | Naming): Subject[] {
  return [...new Set(namedBy(request as Naming))];
}

function namedBy(request: Naming): Subject[] {
  const { lock, counter, storeName, key, keys, resourceId, hold, adds } = request;
  if (adds) return adds.flatMap(namedBy);
  if (hold) return subjectsOfHold(hold);
  const name = lock ?? counter ?? storeName ?? '';
  return (keys ?? [key ?? resourceId ?? '']).filter(Boolean).map((each) => joinKey(name, each));
}

function subjectsOfHold(hold: string): Subject[] {
  try {
    const { lock, heldKeys } = decodeHold('hold', hold);
    return heldKeys.map(({ key }) => joinKey(lock, key));
  } catch {
    // Its handler says what is wrong with it.
    return [];
  }
}

/** Every partition key of a key's items starts with their type, the name, any period and the key. */
export function subjectOfItem(pk: string): Subject {
  const [, name, key] = /^[^#]*#((?:[^\\#]|\\.)*)#((?:[^\\#]|\\.)*)/s.exec(pk) ?? [];
  return name === undefined ? pk : `${declaredName(name)}#${key}`;
}

export function describeSubject(subject: Subject): string {
  const [name = '', key = ''] = splitKey(subject);
  return `key ${quote(key)} of ${quote(name)}`;
}
