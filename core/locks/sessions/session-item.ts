// A session's heartbeat item. Other sidecars leave notes on it, which its next beat picks up.
import { add, all, exists, missingOr, remove, set } from '../../clauses.ts';
import { checkFormat, EXPIRES, FORMAT, joinKey, knownFormat } from '../../format.ts';
import type { Item, ItemKey, Write } from '../../table.ts';
import type { Peer } from '../api.ts';

/** `look`: the hold may have been revoked. `end`: its holder released it at another sidecar. */
export interface Note {
  readonly kind: 'look' | 'end';
  readonly id: string;
}

export interface SessionRecord {
  readonly until: number;
  readonly pod: string;
  readonly peer: Peer | undefined;
}

const KEEP_S = 86_400;
const MAX_NOTES = 2000;

export function sessionKey(session: string): ItemKey {
  return { pk: joinKey('session', session), sk: '-' };
}

export const noteAttribute = ({ kind, id }: Note): string => `${kind}:${id}`;

export function beatWrite(
  session: string,
  { until, pod, peer }: SessionRecord,
  handled: readonly Note[],
  notesLeft: number,
): Write {
  return {
    op: 'update',
    key: sessionKey(session),
    // A beat that lands late must not take back what a later one promised.
    when: all(knownFormat, missingOr('until', '<=', until)),
    changes: [
      set('v', FORMAT),
      set('until', until),
      set('pod', pod),
      ...(peer ? [set('address', peer.address), set('secret', peer.secret)] : []),
      set(EXPIRES, Math.ceil(until / 1000) + KEEP_S),
      set('notes', notesLeft),
      ...handled.map((note) => remove(noteAttribute(note))),
    ],
  };
}

export function noteWrite(session: string, note: Note): Write {
  return {
    op: 'update',
    key: sessionKey(session),
    when: all(knownFormat, exists('until'), missingOr('notes', '<', MAX_NOTES)),
    changes: [set(noteAttribute(note), true), add('notes', 1)],
  };
}

export function decodeSession(item: Item): SessionRecord {
  checkFormat(item);
  const { until, pod, address, secret } = item;
  const reachable = typeof address === 'string' && typeof secret === 'string';
  return {
    until: Number(until),
    pod: String(pod),
    peer: reachable ? { address, secret } : undefined,
  };
}

export function notesOn(item: Item): Note[] {
  return Object.keys(item)
    .sort()
    .flatMap((name) => {
      const [kind, id = ''] = name.split(':');
      return kind === 'look' || kind === 'end' ? [{ kind, id }] : [];
    });
}
