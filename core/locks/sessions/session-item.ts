// A session's heartbeat item. Other sidecars leave notifications on it for its next beat.
import { add, all, exists, is, missingOr, remove, set } from '../../clauses.ts';
import { checkFormat, EXPIRES, joinKey, knownFormat, updateItem } from '../../format.ts';
import type { Item, ItemKey, Write } from '../../table.ts';
import type { Peer } from '../api.ts';
import { decodePeer } from '../item/layout.ts';

/** `look`: the hold may have been revoked. `end`: its holder released it at another sidecar. */
export interface Notification {
  readonly kind: 'look' | 'end';
  readonly id: string;
}

export interface SessionRecord {
  readonly until: number;
  readonly pod: string;
  readonly peer: Peer | undefined;
}

const KEEP_S = 86_400;
const MAX_NOTIFICATIONS = 2000;

export function sessionKey(session: string): ItemKey {
  return { pk: joinKey('session', session), sk: '-' };
}

/** What stands for a heartbeat that is gone: TTL took it, so it had lapsed at least this long ago. */
export function missingSession(now: number): SessionRecord {
  return { until: now - KEEP_S * 1000, pod: '', peer: undefined };
}

export const notificationAttribute = ({ kind, id }: Notification): string => `${kind}:${id}`;

/** `beats`: how many the item is known to have counted. */
export function beatWrite(
  session: string,
  beats: number,
  { until, pod, peer }: SessionRecord,
  handled: readonly Notification[],
  unhandled: number,
): Write {
  const changes = [
    set('until', until),
    set('pod', pod),
    ...(peer ? [set('address', peer.address), set('secret', peer.secret)] : []),
    set(EXPIRES, Math.ceil(until / 1000) + KEEP_S),
    add('beats', 1),
    set('notes', unhandled),
    ...handled.map((notification) => remove(notificationAttribute(notification))),
  ];
  // A beat that lands late must not take back what a later one promised.
  const inOrder = missingOr('until', '<=', until);
  // Nor may one bring back a heartbeat that a restore took: others have seen the session dead.
  const unrestored = beats > 0 ? [is('beats', '>=', beats)] : [];
  return updateItem(sessionKey(session), changes, ...unrestored, inOrder);
}

export function notificationWrite(session: string, notification: Notification): Write {
  return {
    op: 'update',
    key: sessionKey(session),
    when: all(knownFormat, exists('until'), missingOr('notes', '<', MAX_NOTIFICATIONS)),
    changes: [set(notificationAttribute(notification), true), add('notes', 1)],
  };
}

export function decodeSession(item: Item): SessionRecord {
  checkFormat(item);
  return { until: Number(item.until), pod: String(item.pod), peer: decodePeer(item) };
}

export function notificationsOn(item: Item): Notification[] {
  return Object.keys(item)
    .sort()
    .flatMap((name) => {
      const [kind, id = ''] = name.split(':');
      return kind === 'look' || kind === 'end' ? [{ kind, id }] : [];
    });
}
