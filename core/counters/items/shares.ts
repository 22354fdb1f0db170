// The calls that have a share in one reservation. A call that fails gives back only its own, and
// the entry goes with the last. Calls that name none have one share between them.
import { joinKey, splitKey } from '../../format.ts';
import type { Entry } from './entry.ts';

const MAX_SHARES = 32;

/** Also stands for all shares where version 0.1.0 has rewritten the entry and dropped them. */
const UNNAMED = '';

/** Stands for the shares past `MAX_SHARES`. Nobody can give it back, so it lapses. */
const SURPLUS = '*';

/** What an add asks for. */
export interface Reservation {
  readonly lapsesAt: number;
  readonly requestId?: string;
}

/** The fields of a new entry. Without a reservation it is permanent. */
export function reserved(reservation: Reservation | undefined): Pick<Entry, 'lapsesAt' | 'shares'> {
  const { lapsesAt, requestId } = reservation ?? {};
  return { lapsesAt, shares: requestId ? encode(0, [shareOf(requestId)]) : undefined };
}

/** What an add does to an entry that is already there: the same object, if nothing. */
export function joined(entry: Entry, reservation: Reservation | undefined, now: number): Entry {
  if (entry.lapsesAt === undefined) return entry;
  if (!reservation) return { ...entry, ...reserved(undefined), asOf: now };
  const { revision, shares } = decode(entry);
  const own = shareOf(reservation.requestId);
  if (shares.includes(own)) return entry;
  // Its room must not lapse with the term of a call that came before it.
  const lapsesAt = Math.max(entry.lapsesAt, own === UNNAMED ? 0 : reservation.lapsesAt);
  const share = shares.length < MAX_SHARES ? own : SURPLUS;
  if (shares.includes(share) && lapsesAt === entry.lapsesAt) return entry;
  return { ...entry, lapsesAt, shares: encode(revision + 1, [...new Set([...shares, share])]) };
}

/** The entry without a call's share: the same object if it has none, nothing if it was the last. */
export function withoutShare(entry: Entry, requestId: string | undefined): Entry | undefined {
  const { revision, shares } = decode(entry);
  const others = shares.filter((share) => share !== shareOf(requestId));
  if (entry.lapsesAt === undefined || others.length === shares.length) return entry;
  return others.length > 0 ? { ...entry, shares: encode(revision + 1, others) } : undefined;
}

function shareOf(requestId: string | undefined): string {
  return requestId ? `:${requestId}` : UNNAMED;
}

/** The revision keeps a late write from bringing back a share that was given back. */
function encode(revision: number, shares: readonly string[]): string {
  return joinKey(String(revision), ...shares);
}

function decode(entry: Entry): { revision: number; shares: string[] } {
  const [revision, ...shares] = splitKey(entry.shares ?? encode(0, [UNNAMED]));
  return { revision: Number(revision), shares };
}
