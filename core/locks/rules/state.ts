// What is known about one key. All times are store times in milliseconds.
import type { LockDefinition } from '../../definitions/types.ts';
import type { StoreTime } from '../../store-clock.ts';
import type { ClaimMode, Closing, Unclean } from '../api.ts';

/** What one hold has of one key, from its place in line to its end. */
export interface Claim {
  /** The hold's id, chosen before the first write so that a retry recognises its own work. */
  readonly id: string;
  /** An offer excludes others as a hold does, but its caller has not been told of it. */
  readonly stage: 'waiting' | 'offered' | 'held';
  /** The place in line while waiting, and the fencing token from then on. */
  readonly number: number;
  readonly owner: string;
  readonly mode: ClaimMode;
  readonly since: number;
  /** The call that may still withdraw it. Cleared once a repeat of that call relies on it. */
  readonly by?: string;
  /** The heartbeat that keeps it alive. Only a held, timed claim has none. */
  readonly session?: string;
  /** The end of a held, timed claim. */
  readonly until?: number;
  /** Where `maxHold` ends the ownership. */
  readonly cap?: number;
  readonly pod?: string;
  // The terms travel with the claim, so a change to the Lock never weakens an earlier promise.
  /** Until it is held: the validity that a timed hold asks for. */
  readonly ttlMs?: number;
  /** Until `cap` is set. */
  readonly maxHoldMs?: number;
  readonly priority?: number;
  readonly permits: number;
  readonly capacity: number;
  readonly group?: string;
  readonly groupCapacity?: number;
  /** An ownership of its own: it neither re-enters nor can be re-entered. */
  readonly solo?: boolean;
  /** As a nested hold, it ends no later than the first one. */
  readonly bounded?: boolean;
  /** Part of a call that still waits for other keys, so it can only be offered. */
  readonly provisional?: boolean;
  /** The hold covers more than one key. */
  readonly batch?: boolean;
  readonly minIntervalMs?: number;
  readonly lockDelayMs?: number;
  /** `minInterval` counts from `since`, which a nested claim then takes from its ownership. */
  readonly fromStart?: boolean;
  /** What a release at another sidecar asked for, until the hold's own sidecar ends the claim. */
  readonly closing?: Closing & { readonly member: string };
  /** Of a waiter that moved up from a ticket: how long it had waited by `since`. */
  readonly waitedMs?: number;
}

/** This much of an attached claim's id comes from its request, and the rest from its sidecar. */
export const REQUEST_ID_LENGTH = 12;

/** Equal for the claims that one request made at different sidecars. */
export const requestOf = (id: string): string => id.slice(0, REQUEST_ID_LENGTH);

/** The id of the claim that stands for a pause. It is neither a hold nor a waiter. */
export const CLOSURE_ID = 'closed';

/** Remembers a recent end, for a repeated or belated call about that hold. */
export type Tombstone = { readonly fate: 'released'; readonly at: number } | Loss;

export interface Loss {
  /** `expired` turns `lost` when a rival is granted. */
  readonly fate: 'expired' | 'lost' | 'revoked';
  /** The holds that were released before that, and so keep their answer. */
  readonly returned?: readonly string[];
  readonly at: number;
  readonly token: number;
  readonly mode: ClaimMode;
  readonly by?: string;
  /** An attached hold that ended with its stream or its sidecar, and not at its cap. */
  readonly cut?: true;
}

/** Names the tombstone of a claim whose id has since been granted again. */
export const formerEnd = (id: string, token: number): string => `${id}~~${token.toString(36)}`;
export const isFormerEnd = (name: string): boolean => name.includes('~~');

export interface UncleanMark extends Unclean {
  readonly exclusive: boolean;
  /** The key's last token at that time. Later ownerships are told, and their release clears it. */
  readonly afterToken: number;
  /**
   * What this end alone closed the key with, and so may take back. Absent once another hold has
   * earned a pause too. Release 0.1.0 neither sets nor clears it, but its pauses change the times.
   */
  readonly ownPauses?: Pauses;
}

/** The times that a key's pauses are reckoned from. */
export interface Pauses {
  readonly endedAt: number;
  readonly expiredAt: number;
  readonly closedUntil: number;
}

export interface KeyState {
  /** Tokens start above this. It also tells this item from one that TTL deleted. */
  readonly base: number;
  /** Raised by every write but a plain join of the queue. 0: there is no item. */
  readonly revision: number;
  /** The last place in line that was given out. */
  arrivals: number;
  /** The last fencing token that was given out. */
  token: number;
  /** Writes that do not name a revision are void if they were issued at or before this. */
  fence: number;
  /** The highest token whose unclean end is no longer remembered. */
  forgotten: number;
  endedAt: number;
  expiredAt: number;
  unclean: UncleanMark | undefined;
  version: number;
  value: string | undefined;
  /** The hold that set the value. */
  writer: string | undefined;
  /** Marks of the last calls that stored a value, oldest first. */
  writers: string;
  /** More waiters may stand behind those in `claims`, with tickets. */
  line: boolean;
  readonly claims: Map<string, Claim>;
  readonly tombstones: Map<string, Tombstone>;
}

/** A waiter that gave a sign of life this recently is granted outright, and needs no offer. */
export const PRESENCE_MS = 750;

export interface SessionFacts {
  readonly until: number;
  /** Proved to have lapsed, which is final. */
  readonly dead: boolean;
  /** Gave a sign of life just now. */
  readonly present: boolean;
  readonly pod: string;
}

/** Everything besides the key's state that a decision depends on. */
export interface Facts {
  readonly now: StoreTime;
  readonly definition: LockDefinition;
  /** How many waiters the item takes as they come. */
  readonly shortLine: number;
  session(id: string): SessionFacts;
}

/** Microseconds outrun any rate of ownerships, so tokens rise across deletion and restores too. */
export function tokenSeed(now: StoreTime): number {
  return now.latest * 1000;
}

export function nextToken(last: number, now: StoreTime): number {
  return Math.max(last, tokenSeed(now)) + 1;
}

/**
 * The date of a release. A less certain clock may have dated its token or the releases before it,
 * and it must follow both: the key forgets its releases in the order of their dates.
 */
export function releaseDate(seen: KeyState | undefined, token: number, now: StoreTime): number {
  let date = Math.max(now.latest, Math.ceil(token / 1000));
  for (const { fate, at } of seen?.tombstones.values() ?? []) {
    if (fate === 'released') date = Math.max(date, at + 1);
  }
  return date;
}

/** A copy to decide on. Claims and tombstones are replaced, never changed in place. */
export function draftOf(state: KeyState | undefined, now: StoreTime): KeyState {
  if (state) {
    return { ...state, claims: new Map(state.claims), tombstones: new Map(state.tombstones) };
  }
  return {
    base: tokenSeed(now),
    revision: 0,
    arrivals: 0,
    token: tokenSeed(now),
    fence: 0,
    forgotten: 0,
    endedAt: 0,
    expiredAt: 0,
    unclean: undefined,
    version: 0,
    value: undefined,
    writer: undefined,
    writers: '',
    line: false,
    claims: new Map(),
    tombstones: new Map(),
  };
}

export function holdsOf(state: KeyState): Claim[] {
  return [...state.claims.values()].filter(
    ({ id, stage }) => stage !== 'waiting' && id !== CLOSURE_ID,
  );
}

export function waitersOf(state: KeyState): Claim[] {
  return [...state.claims.values()].filter((claim) => claim.stage === 'waiting');
}

/** The end that a claim has whatever its heartbeat does. */
export function fixedEnd(claim: Claim): number {
  return claim.until ?? claim.cap ?? Infinity;
}

/** The end that a claim has unless it is renewed. */
export function endOf(claim: Claim, facts: Facts): number {
  const heartbeat = claim.session === undefined ? Infinity : facts.session(claim.session).until;
  return Math.min(fixedEnd(claim), heartbeat);
}

/** The held claim that a hold's id and token name. */
export function findHeld(
  state: KeyState | undefined,
  id: string,
  token: number,
): Claim | undefined {
  const claim = state?.claims.get(id);
  return claim?.stage === 'held' && claim.number === token ? claim : undefined;
}
