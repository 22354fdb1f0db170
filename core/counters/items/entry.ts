// An entry: one counted resource. Each generation of an id moves only forward through the states,
// and every write names the exact entry that it replaces, so a repeated or late write is harmless.
import { all, is, missing } from '../../clauses.ts';
import { hasFault, type StoreError } from '../../errors.ts';
import { checkFormat, EXPIRES, FORMAT } from '../../format.ts';
import { retry } from '../../retry.ts';
import type { Condition, Item, Write } from '../../table.ts';
import type { CounterKey, CounterPorts, EntryKey } from '../api.ts';
import { damaged, dueAttributes, entryKey, integerOf } from './layout.ts';
import { expiryOf } from './period-name.ts';
import { DECISION_WINDOW_MS, STREAM_GRACE_MS, TOMBSTONE_MS } from '../limits.ts';

export type EntryState =
  /** Written by a Hybrid add. It stands unless that call, and only that call, withdraws it. */
  | 'pending'
  | 'admitted'
  /** Admitted, and part of the eventual count. */
  | 'counted'
  /** Claimed by one Hybrid remove, which may or may not have lowered the best-effort count. */
  | 'removing'
  /** Out of the best-effort count. */
  | 'removed'
  /** Out of both counts: a tombstone that TTL deletes. */
  | 'gone';

/** The states that the stream must deliver. Its consumer's own writes leave the other two. */
export const UNFINISHED_STATES: readonly EntryState[] = [
  'pending',
  'admitted',
  'removing',
  'removed',
];

const STATES: readonly unknown[] = [...UNFINISHED_STATES, 'counted', 'gone'];

export interface Entry {
  readonly id: string;
  readonly state: EntryState;
  readonly amount: bigint;
  /** The writer that added it, and its stamp then. Together they name the generation. */
  readonly writer: string;
  readonly ticket: number;
  /** Whether the eventual count includes `amount`. */
  readonly counted: boolean;
  /** What the eventual count still includes of an earlier generation. */
  readonly inherited: bigint;
  /** Store time of the add, which a slow one puts off; then of the remove, then of the tombstone. */
  readonly at: number;
  /** When the resource was last said to exist, if not at `at`: by a confirmation, or by a file. */
  readonly asOf?: number;
  /** Store time at which an unconfirmed reservation lapses. */
  readonly lapsesAt?: number;
  /** Of a reservation: the calls that have a share in it, as `shares.ts` writes them. */
  readonly shares?: string;
  /** Lets the call that claimed or withdrew it recognise its own write. */
  readonly endedBy?: string;
}

export function isLive({ state }: Entry): boolean {
  return state === 'pending' || state === 'admitted' || state === 'counted';
}

export function isUnfinished({ state }: Entry): boolean {
  return UNFINISHED_STATES.includes(state);
}

export function hasLapsed(entry: Entry, now: number): boolean {
  return isLive(entry) && entry.lapsesAt !== undefined && now >= entry.lapsesAt;
}

export function isAbandoned(entry: Entry, now: number): boolean {
  return now >= entry.at + DECISION_WINDOW_MS;
}

export function sameGeneration(a: Entry, b: Entry | undefined): b is Entry {
  return a.writer === b?.writer && a.ticket === b.ticket;
}

/** Names the add that an entry stems from, through any number of resizes. */
function originOf({ writer, ticket }: Entry): string {
  return writer.includes('@') ? writer : `${writer}@${ticket}`;
}

export function sameOrigin(a: Entry, b: Entry | undefined): b is Entry {
  return b !== undefined && originOf(a) === originOf(b);
}

/** The generation that an add puts in the place of `before`. */
export function newEntry(
  writer: { readonly id: string; stamp(): number },
  before: Entry | undefined,
  fields: Pick<Entry, 'id' | 'amount' | 'at' | 'lapsesAt' | 'shares'>,
): Entry {
  const origin = { writer: writer.id, ticket: writer.stamp() };
  const inherited = eventualAmount(before);
  return { ...fields, ...origin, state: 'admitted', counted: false, inherited };
}

/** A new generation. Its origin goes in `writer`, which a consumer of version 0.1.0 keeps. */
export function resized(entry: Entry, amount: bigint, at: number): Entry {
  return {
    ...entry,
    state: 'admitted',
    amount,
    writer: originOf(entry),
    ticket: entry.ticket + 1,
    counted: false,
    inherited: eventualAmount(entry),
    at,
    asOf: undefined,
  };
}

/** As a remove leaves it. Only a reservation that lapsed keeps its term, which an import goes by. */
export function afterRemove(live: Entry, state: 'removing' | 'removed', at: number): Entry {
  return { ...live, state, at, lapsesAt: undefined };
}

const CLOSED_SLOT = 'next-period';

/** A tombstone in a period that is over, which says that the id belongs to the next one. */
export function closedSlot(id: string, ended: Entry | undefined, at: number): Entry {
  const empty = { id, state: 'gone', amount: 1n, counted: false, inherited: 0n, at } as const;
  return { ...(ended ?? empty), writer: CLOSED_SLOT, ticket: 1 };
}

export function isClosedSlot(entry: Entry | undefined): boolean {
  return entry?.writer === CLOSED_SLOT;
}

/** Thrown at an add that would replace a closed slot. */
export class SlotClosed extends Error {}

/** What the eventual count includes of this generation. */
export function countedAmount(entry: Entry): bigint {
  return entry.counted ? entry.amount : 0n;
}

/** What the eventual count includes of this id. That count is always the sum of these. */
export function eventualAmount(entry: Entry | undefined): bigint {
  return entry ? countedAmount(entry) + entry.inherited : 0n;
}

/** When the sweep should look at the entry, if ever. */
export function dueAt(entry: Entry): number | undefined {
  const lapsesAt = isLive(entry) ? entry.lapsesAt : undefined;
  if (!isUnfinished(entry)) return lapsesAt;
  return Math.min(entry.at + STREAM_GRACE_MS, lapsesAt ?? Infinity);
}

export function decodeEntry(item: Item): Entry {
  checkFormat(item);
  const { sk, state, writer, shares, endedBy } = item;
  if (!STATES.includes(state)) throw damaged(item, 'it has no known state');
  if (typeof writer !== 'string' || !item.ticket) throw damaged(item, 'it has no generation');
  const amount = integerOf(item, 'amount');
  if (amount < 1n) throw damaged(item, 'amount is not positive');
  return {
    id: String(sk),
    state: state as EntryState,
    amount,
    writer,
    ticket: Number(integerOf(item, 'ticket')),
    counted: item.counted === true,
    inherited: integerOf(item, 'inherited'),
    at: Number(integerOf(item, 'at')),
    asOf: item.asOf === undefined ? undefined : Number(integerOf(item, 'asOf')),
    lapsesAt: item.lapsesAt === undefined ? undefined : Number(integerOf(item, 'lapsesAt')),
    shares: typeof shares === 'string' ? shares : undefined,
    endedBy: typeof endedBy === 'string' ? endedBy : undefined,
  };
}

/** The write that puts `after` in the place of exactly `before`. */
export function replacement(of: CounterKey, before: Entry | undefined, after: Entry): Write {
  if (isClosedSlot(before) && !isClosedSlot(after)) throw new SlotClosed();
  const { id, counted, inherited, ...fields } = after;
  const key = entryKey({ ...of, id });
  const item = {
    v: FORMAT,
    ...fields,
    counted: counted || undefined,
    inherited: inherited || undefined,
    // A period keeps its tombstones, or a repeated call would go on to the same id in an earlier one.
    [EXPIRES]:
      expiryOf(of.counter) ??
      (after.state === 'gone' ? Math.ceil((after.at + TOMBSTONE_MS) / 1000) : undefined),
    ...dueAttributes(key, dueAt(after)),
  };
  return { op: 'put', key, item, when: unchanged(before) };
}

function unchanged(entry: Entry | undefined): Condition {
  if (!entry) return missing('v');
  return all(
    is('v', '=', FORMAT),
    is('writer', '=', entry.writer),
    is('ticket', '=', entry.ticket),
    is('state', '=', entry.state),
    entry.lapsesAt === undefined ? missing('lapsesAt') : is('lapsesAt', '=', entry.lapsesAt),
    entry.shares === undefined ? missing('shares') : is('shares', '=', entry.shares),
  );
}

export async function readEntry(ports: CounterPorts, key: EntryKey): Promise<Entry | undefined> {
  const item = await retry(ports.runtime, () => ports.table.get(entryKey(key)));
  return item && decodeEntry(item);
}

export interface Replaced {
  /** The entry as it then stands, whoever wrote it. */
  readonly found: Entry | undefined;
  /** Set when a copy of the write got no answer, and so may have applied. */
  readonly unanswered: StoreError | undefined;
}

export async function replaceEntry(
  { runtime, table }: CounterPorts,
  of: CounterKey,
  before: Entry | undefined,
  after: Entry,
): Promise<Replaced> {
  const write = replacement(of, before, after);
  let unanswered: StoreError | undefined;
  const { applied, item } = await retry(runtime, () =>
    table.write(write).catch((error: unknown) => {
      if (hasFault(error, 'ambiguous')) unanswered = error;
      throw error;
    }),
  );
  return { found: applied ? after : item && decodeEntry(item), unanswered };
}
