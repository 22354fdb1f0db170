// How the back of a long line is stored: an item for each ticket, and one that numbers them.
import { add, all, is, missing, missingOr, set } from '../../clauses.ts';
import { checkFormat, EXPIRES, FORMAT, joinKey, knownFormat, updateItem } from '../../format.ts';
import type { StoreTime } from '../../store-clock.ts';
import type { Item, ItemKey, Write } from '../../table.ts';
import { placeOf } from '../rules/queue.ts';
import type { Claim } from '../rules/state.ts';
import type { Ticket } from '../rules/tickets.ts';
import { decodeClaim, decodePeer, encodeClaim } from './layout.ts';

/** Longer than any wait. */
const KEEP_S = 2 * 86_400;
/** Keeps the place of the highest priority above zero. */
const PLACE_OFFSET = 10_000;

export const linePartition = (lock: string, key: string): string => joinKey('line', lock, key);

export function numbersKey(lock: string, key: string): ItemKey {
  return { pk: joinKey('tickets', lock, key), sk: '-' };
}

/** No two tries of a call share a name, nor two sessions of one try. */
export function ticketName(claim: Claim): string {
  const sortable = (number: number): string => number.toString(36).padStart(9, '0');
  const order = sortable(placeOf(claim) + PLACE_OFFSET) + sortable(claim.number);
  return `${order}${claim.by ?? ''}${claim.session ?? ''}`;
}

export function encodeTicket({ name, claim, until, peer }: Ticket): Item {
  return {
    sk: name,
    v: FORMAT,
    id: claim.id,
    number: claim.number,
    claim: encodeClaim(claim),
    until,
    ...peer,
    [EXPIRES]: Math.ceil(until / 1000) + KEEP_S,
  };
}

export function decodeTicket(item: Item): Ticket {
  checkFormat(item);
  const { sk, id, number, claim, until } = item;
  return {
    name: String(sk),
    claim: decodeClaim(String(id), String(claim), Number(number)) as Ticket['claim'],
    until: Number(until),
    peer: decodePeer(item),
  };
}

/** Refused, it shows that an earlier try has landed and so cannot land later. */
export function putTicket(pk: string, ticket: Ticket): Write {
  const key = { pk, sk: ticket.name };
  return { op: 'put', key, when: missing('pk'), item: encodeTicket(ticket) };
}

export interface Numbers {
  /** The last number that was given out. */
  readonly last: number;
  /** How many more may be given out before the line has to be counted again. */
  readonly room: number;
  readonly countedAt: number;
}

export function decodeNumbers(item: Item | undefined): Numbers {
  if (!item) return { last: 0, room: 0, countedAt: 0 };
  checkFormat(item);
  return { last: Number(item.last), room: Number(item.room), countedAt: Number(item.countedAt) };
}

const expiry = (now: StoreTime): number => Math.ceil(now.latest / 1000) + KEEP_S;

/** The numbers come after the `arrivals` of the key's item. */
export function takeNumbers(key: ItemKey, count: number, arrivals: number, now: StoreTime): Write {
  return {
    op: 'update',
    key,
    when: all(knownFormat, is('room', '>=', count), is('last', '>=', arrivals)),
    changes: [add('last', count), add('room', -count), set(EXPIRES, expiry(now))],
  };
}

export function resetNumbers(key: ItemKey, seen: Numbers, next: Numbers, now: StoreTime): Write {
  const changes = [
    set('last', next.last),
    set('room', next.room),
    set('countedAt', next.countedAt),
    set(EXPIRES, expiry(now)),
  ];
  const notRecounted = missingOr('countedAt', '=', seen.countedAt);
  return updateItem(key, changes, notRecounted, missingOr('last', '<=', next.last));
}
