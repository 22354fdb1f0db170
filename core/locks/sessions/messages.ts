// What sidecars tell each other by datagram. Polls and heartbeats bring the same news more slowly.
import type { Item } from '../../table.ts';
import type { Peer, Peers } from '../api.ts';
import { decodePeer } from '../item/layout.ts';
import type { SessionCache } from './session-cache.ts';
import type { KeyState } from '../rules/state.ts';

/** The first tickets of a key's line, and its item. */
export interface LineNews {
  readonly pk: string;
  readonly item?: Item;
  readonly tickets: readonly Item[];
}

export type Message =
  /** A ticket of the receiver is the next to move up. */
  | ({ readonly type: 'next' } & LineNews)
  /** A waiter of the receiver was granted the key. The item comes along when it is small. */
  | { readonly type: 'granted'; readonly pk: string; readonly item?: Item; readonly from?: Peer }
  /** The answer to that: this session is alive now. */
  | { readonly type: 'present'; readonly session: string }
  /** There is a notification on the receiver's heartbeat item. */
  | { readonly type: 'noted' };

const MAX_ITEM_BYTES = 12_000;

const isSmall = (data: unknown): boolean =>
  Buffer.byteLength(JSON.stringify(data)) <= MAX_ITEM_BYTES;

export function send(peers: Peers, to: Peer | undefined, message: Message): void {
  if (to && to.address !== peers.self?.address) peers.send(to, message as unknown as Item);
}

/** Without the tickets, the receiver reads the line itself. */
export function sendNext(peers: Peers, to: Peer | undefined, news: LineNews): void {
  send(peers, to, { type: 'next', ...(isSmall(news) ? news : { pk: news.pk, tickets: [] }) });
}

/** Tells the sidecars whose waiters a write has granted. */
export function announce(
  peers: Peers,
  sessionCache: SessionCache,
  before: KeyState,
  after: KeyState,
  item: Item,
): void {
  const sessions = new Set<string>();
  for (const { id, stage, session } of before.claims.values()) {
    const granted = stage === 'waiting' && (after.claims.get(id)?.stage ?? stage) !== stage;
    if (granted && session !== undefined) sessions.add(session);
  }
  if (sessions.size === 0) return;
  const news = { pk: String(item.pk), item: isSmall(item) ? item : undefined, from: peers.self };
  const message: Message = { type: 'granted', ...news };
  for (const session of sessions) send(peers, sessionCache.peer(session), message);
}

/** Nothing for a message of another shape, such as a later release may send. */
export function parseMessage(data: unknown): Message | undefined {
  if (!isRecord(data)) return undefined;
  const { type, pk, item, from, session, tickets } = data;
  if (type === 'noted') return { type };
  if (type === 'present' && typeof session === 'string') return { type, session };
  if (typeof pk !== 'string') return undefined;
  const ofKey = isRecord(item) && item.pk === pk ? (item as Item) : undefined;
  if (type === 'next' && Array.isArray(tickets) && tickets.every(isRecord)) {
    return { type, pk, item: ofKey, tickets: tickets as Item[] };
  }
  if (type !== 'granted') return undefined;
  return { type, pk, item: ofKey, from: isRecord(from) ? decodePeer(from) : undefined };
}

function isRecord(data: unknown): data is Record<string, unknown> {
  return typeof data === 'object' && data !== null && !Array.isArray(data);
}
