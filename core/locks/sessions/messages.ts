// What sidecars tell each other by datagram. Polls and heartbeats bring the same news more slowly.
import type { Item } from '../../table.ts';
import type { Peer, Peers } from '../api.ts';
import type { SessionCache } from './session-cache.ts';
import type { KeyState } from '../rules/state.ts';

export type Message =
  /** A waiter of the receiver was granted the key. The item comes along when it is small. */
  | { readonly type: 'granted'; readonly pk: string; readonly item?: Item; readonly from?: Peer }
  /** The answer to that: this session is alive now. */
  | { readonly type: 'present'; readonly session: string }
  /** There is a notification on the receiver's heartbeat item. */
  | { readonly type: 'noted' };

const MAX_ITEM_BYTES = 12_000;

export function send(peers: Peers, to: Peer | undefined, message: Message): void {
  if (to && to.address !== peers.self?.address) peers.send(to, message as unknown as Item);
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
  const small = Buffer.byteLength(JSON.stringify(item)) <= MAX_ITEM_BYTES;
  const news = { pk: String(item.pk), item: small ? item : undefined, from: peers.self };
  const message: Message = { type: 'granted', ...news };
  for (const session of sessions) send(peers, sessionCache.peer(session), message);
}

/** Nothing for a message of another shape, such as a later release may send. */
export function parseMessage(data: unknown): Message | undefined {
  if (!isRecord(data)) return undefined;
  const { type, pk, item, from, session } = data;
  if (type === 'noted') return { type };
  if (type === 'present' && typeof session === 'string') return { type, session };
  if (type !== 'granted' || typeof pk !== 'string') return undefined;
  const { address, secret } = isRecord(from) ? from : ({} as Record<string, unknown>);
  return {
    type,
    pk,
    item: isRecord(item) && item.pk === pk ? (item as Item) : undefined,
    from:
      typeof address === 'string' && typeof secret === 'string' ? { address, secret } : undefined,
  };
}

function isRecord(data: unknown): data is Record<string, unknown> {
  return typeof data === 'object' && data !== null && !Array.isArray(data);
}
