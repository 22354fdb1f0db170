// The conditional write that takes a stored key to a decided state.
import { add, all, derive, exists, is, missing, missingOr, remove, set } from '../../clauses.ts';
import { EXPIRES, FORMAT, knownFormat } from '../../format.ts';
import type { Change, Condition, Item, ItemKey, Value, Write } from '../../table.ts';
import { closedUntil } from '../rules/closing.ts';
import { cluttered, forgetOldEnds } from '../rules/ending.ts';
import {
  claimAttribute,
  encodeClaim,
  encodeFields,
  encodeTombstone,
  numberAttribute,
  room,
  tombstoneAttribute,
} from './layout.ts';
import { placeOf } from '../rules/queue.ts';
import {
  fixedEnd,
  holdsOf,
  waitersOf,
  type Claim,
  type KeyState,
  type Facts,
} from '../rules/state.ts';

const DAY_MS = 86_400_000;
/** The last second of the year 9999. */
export const NEVER_S = 253_402_300_799;
/** Keeps an update within DynamoDB's 4 KB for an expression; a larger one replaces the item. */
export const MAX_CHANGES = 80;

export interface Planned {
  readonly write: Write;
  /** It only adds waiters and names no revision, so it confirms nothing that was decided. */
  readonly joinOnly: boolean;
}

/** When TTL may take an idle item: a day after it opens, which is longer than any wait. */
export function idleExpiry({ now, definition }: Facts): number {
  const closedMs = Math.max(definition.minIntervalMs, definition.lockDelayMs);
  return Math.ceil((now.latest + closedMs + DAY_MS) / 1000);
}

/** An abandoned hold stays a month, so that its successor hears of it. */
export function heldExpiry(end: number, facts: Facts): number {
  const leftMs = Math.max(0, end - facts.now.latest);
  return Math.min(NEVER_S, idleExpiry(facts) + Math.ceil((leftMs + 30 * DAY_MS) / 1000));
}

/** What `sole` says of a claim: until when a release can end it without reading the item. */
export function soleUntil(hold: Claim): number | undefined {
  // Only the claim knows which `minInterval` its release starts.
  if (hold.stage !== 'held' || hold.minIntervalMs) return undefined;
  // Close to its cap, an attached hold is left to the general path, which judges by the upper bound.
  return hold.until ?? Math.min(fixedEnd(hold) - 2000, NEVER_S * 1000);
}

/** Whether a grant or release here has more to do than the blind writes know how to. */
export function needsCare(state: KeyState): boolean {
  if (state.unclean || closedUntil(state) > 0) return true;
  return [...state.tombstones.values()].some(({ fate }) => fate === 'expired');
}

/** The attributes that exist for the conditions of the blind writes, and for TTL. */
function summary(state: KeyState, facts: Facts): Item {
  const holds = holdsOf(state);
  const careful = needsCare(state);
  const [only] = holds;
  const sole = holds.length === 1 && only && !careful;
  const keep = state.version > 0 ? NEVER_S : undefined;
  const lastEnd = holds.reduce((end, hold) => Math.max(end, fixedEnd(hold)), closedUntil(state));
  const idle = holds.length === 0 && !careful;
  return {
    careful: careful || undefined,
    sole: sole ? soleUntil(only) : undefined,
    keep,
    [EXPIRES]: keep ?? (idle ? idleExpiry(facts) : heldExpiry(lastEnd, facts)),
  };
}

/**
 * Nothing when the draft equals what is stored. With `doubtAt`, the time of a write whose fate is
 * unknown, there is always a write, and once it applies the doubtful one never can.
 */
export function planWrite(
  key: ItemKey,
  stored: KeyState | undefined,
  draft: KeyState,
  facts: Facts,
  doubtAt: number | undefined,
): Planned | undefined {
  const added = [...draft.claims.values()].filter(({ id }) => !stored?.claims.has(id));
  const changed =
    stored !== undefined && (cluttered(draft) || differences(stored, draft).length > 0);
  if (doubtAt === undefined && !changed) {
    if (added.length === 0) return undefined;
    const unfenced = stored !== undefined && stored.fence < facts.now.latest;
    if (unfenced && added.every((claim) => joinsAtBack(stored, claim))) {
      return { write: join(key, stored, draft, added, facts), joinOnly: true };
    }
  }
  draft.fence = Math.max(draft.fence, doubtAt ?? 0);
  forgetOldEnds(draft, facts);
  return { write: revise(key, stored, draft, added, facts), joinOnly: false };
}

/** A waiter that passes nobody, so that a hand-over decided without it is still right. */
function joinsAtBack(stored: KeyState, claim: Claim): boolean {
  if (claim.stage !== 'waiting') return false;
  if (claim.waitedMs === undefined && !isNewcomer(stored, claim)) return false;
  return waitersOf(stored).every((waiter) => placeOf(waiter) < placeOf(claim));
}

/** Its place is the next that the item gives out. Any other waiter brings its place along. */
function isNewcomer(stored: KeyState, { stage, number, waitedMs }: Claim): boolean {
  return stage === 'waiting' && number > stored.arrivals && waitedMs === undefined;
}

function join(
  key: ItemKey,
  stored: KeyState,
  draft: KeyState,
  added: readonly Claim[],
  facts: Facts,
): Write {
  const when = all(
    knownFormat,
    is('base', '=', stored.base),
    missingOr('fence', '<', facts.now.latest),
    leavesRoom(stored, draft, added, facts),
    ...added.flatMap(({ id }) => [missing(claimAttribute(id)), missing(tombstoneAttribute(id))]),
  );
  return { op: 'update', key, when, changes: additions(stored, draft, added) };
}

function revise(
  key: ItemKey,
  stored: KeyState | undefined,
  draft: KeyState,
  added: readonly Claim[],
  facts: Facts,
): Write {
  if (!stored) return { op: 'put', key, when: missing('pk'), item: wholeItem(draft, facts) };

  const unchanged = all(
    knownFormat,
    is('base', '=', stored.base),
    is('revision', '=', stored.revision),
    // After a restore from a backup a revision comes round again, but a token never does.
    is('token', '=', stored.token),
  );
  const nobodyJoined = missingOr('arrivals', '=', stored.arrivals);
  const changes = [
    ...differences(stored, draft),
    ...additions(stored, draft, added),
    ...Object.entries(summary(draft, facts)).map(([name, value]) => assign(name, value)),
    set('revision', stored.revision + 1),
  ];
  if (changes.length > MAX_CHANGES) {
    return { op: 'put', key, when: all(unchanged, nobodyJoined), item: wholeItem(draft, facts) };
  }
  // The count of claims is relative, and the revision shows neither a join nor one that a restore undid.
  const touched = [...stored.claims.values()].filter((old) => draft.claims.get(old.id) !== old);
  const conditions = [
    ...touched.map(({ id }) => exists(claimAttribute(id))),
    ...added.map(({ id }) => missing(claimAttribute(id))),
  ];
  // A newcomer may be granted only if the line that it passed is the whole line.
  if (added.some(({ stage }) => stage !== 'waiting')) conditions.push(nobodyJoined);
  if (added.length > 0) conditions.push(leavesRoom(stored, draft, added, facts));
  return { op: 'update', key, when: all(unchanged, ...conditions), changes };
}

/** Others may be joining too. Newcomers must neither make a short line long nor pass a ticket. */
function leavesRoom(
  stored: KeyState,
  draft: KeyState,
  added: readonly Claim[],
  { shortLine }: Facts,
): Condition {
  const atMost = (others: number): Condition =>
    missingOr('arrivals', '<=', stored.arrivals + Math.max(0, Math.min(others, room(draft))));
  if (stored.line || !added.some((claim) => isNewcomer(stored, claim))) return atMost(Infinity);
  return all(missing('line'), atMost(shortLine - waitersOf(draft).length));
}

/** New claims and the two counts, which are relative because others may be joining too. */
function additions(stored: KeyState, draft: KeyState, added: readonly Claim[]): Change[] {
  const changes = added.flatMap((claim) => [
    set(claimAttribute(claim.id), encodeClaim(claim)),
    isNewcomer(stored, claim)
      ? derive(numberAttribute(claim.id), 'arrivals', 0, claim.number - stored.arrivals)
      : set(numberAttribute(claim.id), claim.number),
  ]);
  if (added.length > 0) changes.push(add('arrivals', draft.arrivals - stored.arrivals));
  return [...changes, add('claims', draft.claims.size - stored.claims.size)];
}

/** Everything that differs, except new claims. */
export function differences(stored: KeyState, draft: KeyState): Change[] {
  const before = encodeFields(stored);
  const changes = Object.entries(encodeFields(draft))
    .filter(([name, value]) => value !== before[name])
    .map(([name, value]) => assign(name, value));
  for (const [id, old] of stored.claims) {
    const claim = draft.claims.get(id);
    if (claim === old) continue;
    changes.push(
      assign(claimAttribute(id), claim && encodeClaim(claim)),
      assign(numberAttribute(id), claim?.number),
    );
  }
  for (const id of new Set([...stored.tombstones.keys(), ...draft.tombstones.keys()])) {
    const tombstone = draft.tombstones.get(id);
    if (tombstone === stored.tombstones.get(id)) continue;
    changes.push(assign(tombstoneAttribute(id), tombstone && encodeTombstone(tombstone)));
  }
  return changes;
}

function assign(name: string, value: Value | undefined): Change {
  return value === undefined ? remove(name) : set(name, value);
}

function wholeItem(draft: KeyState, facts: Facts): Item {
  const item: Record<string, Value | undefined> = {
    v: FORMAT,
    base: draft.base,
    revision: draft.revision + 1,
    arrivals: draft.arrivals,
    claims: draft.claims.size,
    ...encodeFields(draft),
    ...summary(draft, facts),
  };
  for (const [id, claim] of draft.claims) {
    item[claimAttribute(id)] = encodeClaim(claim);
    item[numberAttribute(id)] = claim.number;
  }
  for (const [id, tombstone] of draft.tombstones) {
    item[tombstoneAttribute(id)] = encodeTombstone(tombstone);
  }
  return item;
}
