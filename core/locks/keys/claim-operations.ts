// The operations that lead to a hold: claim a key, confirm the claim, or withdraw it.
import { quote, TallylockError } from '../../errors.ts';
import { MARGIN_MS } from '../../store-clock.ts';
import type { Refusal } from '../api.ts';
import { blindAcquire } from '../item/blind-writes.ts';
import { closedForMs } from '../rules/closing.ts';
import { covers, isIntent, obstacle, sameOwnership } from '../rules/conflicts.ts';
import { withdraw } from '../rules/ending.ts';
import { outerLost, type Outer } from '../rules/fate.ts';
import { extend, promote, reentered, takeUp } from '../rules/granting.ts';
import { room } from '../item/layout.ts';
import { HOLDERS, type Operation } from './operation.ts';
import { rivalUpgrader } from '../rules/queue.ts';
import {
  draftOf,
  fixedEnd,
  holdsOf,
  waitersOf,
  type Claim,
  type KeyState,
  type Facts,
} from '../rules/state.ts';
import { forgetInterruption, interrupted, resume } from '../rules/resuming.ts';
import { holdersOf } from '../rules/view.ts';
import { needsCare } from '../item/writes.ts';

/** A new claim loses this many races for the revision before it lets others grant it. */
const MAX_RACES = 3;

/** What a call asks of one key. */
export type Terms = Omit<Claim, 'stage' | 'number' | 'since'> & { readonly by: string };

export interface Placed {
  readonly status: 'placed';
  readonly claim: Claim;
  readonly state: KeyState;
}

export interface Queued {
  readonly status: 'queued';
  readonly place: number | undefined;
}

/** The line is long, so the claim was not stored. A waiter takes a ticket. */
export interface Behind {
  readonly status: 'behind';
  readonly state: KeyState;
  /** For a call that does not wait: its answer if it would delay a ticket. */
  readonly busy?: Refusal;
}

/** `outrun`: the claim needs a session, so that it can join the line and be granted by others. */
export type ClaimAnswer = Placed | Queued | Behind | Refusal | { readonly status: 'outrun' };

export interface Claiming {
  readonly key: string;
  readonly terms: Terms;
  /** How much longer the call will wait. At 0 it leaves the line. */
  readonly waitMs: number;
  /** The place in line that it had before its heartbeat lapsed. */
  readonly place?: number;
  /** With the place of a ticket that is due: how long it has stood behind the front. */
  readonly waitedMs?: number;
  /** For a call that does not wait: whom it has found behind the front, and may pass. */
  readonly passes?: 'nobody' | 'others';
  /** The holds on this key that the call runs under. */
  readonly outer: readonly Outer[];
}

/** The claim, once it is all that the call needs of this key. */
export function placed(state: KeyState, terms: Terms): Placed | undefined {
  const claim = state.claims.get(terms.id);
  if (!claim || claim.stage === 'waiting' || !covers(claim.mode, terms.mode)) return undefined;
  // An offer to another try of the same call is for that try to take up.
  if (claim.stage === 'offered' && claim.by !== terms.by) return undefined;
  return { status: 'placed', claim, state };
}

/** Whether this try's claim hangs on a heartbeat that it no longer has. */
function stranded(claim: Claim, terms: Terms): boolean {
  const { session } = claim;
  return claim.by === terms.by && session !== undefined && session !== terms.session;
}

export function waiterOf({ terms, waitedMs }: Claiming, number: number, { now }: Facts): Claim {
  return { ...terms, stage: 'waiting', number, since: now.latest, waitedMs };
}

export function claimKey(claiming: Claiming): Operation<ClaimAnswer> {
  const waiter = (number: number, facts: Facts): Claim => waiterOf(claiming, number, facts);
  return {
    brief: claiming.waitMs > 0,
    // At the end of its wait it only leaves the line.
    own: claiming.waitMs <= 0,

    blind(itemKey, seen, facts) {
      if (claiming.outer.length > 0 || claiming.place !== undefined) return undefined;
      if (seen?.state.line) return undefined;
      if (seen?.recent) {
        const holds = holdsOf(seen.state);
        const joinable = holds.length > 0 && !obstacle(holds, waiter(0, facts));
        if (joinable || seen.state.claims.size > holds.length || needsCare(seen.state)) {
          return undefined;
        }
      }
      return blindAcquire(itemKey, waiter(0, facts), seen?.state.token ?? 0, facts);
    },

    detour(draft, facts, races) {
      const { terms, waitedMs } = claiming;
      // Tickets that move up together would otherwise win one at a time.
      if (races < MAX_RACES && waitedMs === undefined) return undefined;
      if (draft.claims.has(terms.id) || interrupted(draft, terms)) return undefined;
      // Of a hold that lapsed before its grant. No join applies while it is there.
      if (draft.tombstones.has(terms.id)) return undefined;
      if (!claiming.passes && standsBack(draft, facts, claiming)) return undefined;
      if (room(draft) <= 0) return undefined;
      const { status } = enter(draftOf(draft, facts.now), facts, claiming);
      if (status !== 'placed' && status !== 'queued') return undefined;
      if (terms.session === undefined) return { value: { status: 'outrun' } };
      arrive(draft, facts, claiming, claiming.place);
      return undefined;
    },

    apply(draft, facts) {
      if (claiming.passes === 'nobody') draft.line = false;
      if (claiming.passes || !standsBack(draft, facts, claiming)) {
        return enter(draft, facts, claiming);
      }
      if (claiming.waitMs > 0) return { status: 'behind', state: draft };
      const trial = enter(draftOf(draft, facts.now), facts, claiming);
      if (trial.status !== 'placed') return trial;
      const busy = { status: 'busy', key: claiming.key, holders: holdersOf(draft, facts) } as const;
      return { status: 'behind', state: draft, busy };
    },
  };
}

/** Whether the call has to mind the tickets, since nothing lets it skip the line or ends its wait. */
function standsBack(state: KeyState, facts: Facts, claiming: Claiming): boolean {
  return state.line && !hasPlace(state, facts, claiming) && !endsWait(state, facts, claiming);
}

export function hasPlace(state: KeyState, facts: Facts, claiming: Claiming): boolean {
  const { terms, place } = claiming;
  if (place !== undefined || state.claims.has(terms.id) || interrupted(state, terms)) return true;
  return sameOwnership(holdsOf(state), waiterOf(claiming, 0, facts)).length > 0;
}

export function endsWait(state: KeyState, facts: Facts, claiming: Claiming): boolean {
  const closed = closedForMs(state, facts, isIntent(claiming.terms)) > Math.max(0, claiming.waitMs);
  return closed || lossOf(state, facts, claiming, false) !== undefined;
}

function arrive(draft: KeyState, facts: Facts, claiming: Claiming, kept: number | undefined): void {
  // A ticket's number is ahead of the item's count.
  draft.arrivals = Math.max(draft.arrivals + 1, claiming.waitedMs ? (kept ?? 0) : 0);
  const number = Math.min(kept ?? Infinity, draft.arrivals);
  draft.claims.set(claiming.terms.id, waiterOf(claiming, number, facts));
}

function enter(
  draft: KeyState,
  facts: Facts,
  claiming: Claiming,
): Placed | Queued | Behind | Refusal {
  const { key, terms } = claiming;
  const existing = draft.claims.get(terms.id);
  const earlier = existing?.stage === 'held' ? undefined : interrupted(draft, terms);
  const lost = lossOf(draft, facts, claiming, earlier?.id === terms.id);
  if (lost) {
    withdrawClaim(terms).apply(draft, facts);
    return lost;
  }
  const newcomer = !hasPlace(draft, facts, claiming);
  const arriving = !existing || stranded(existing, terms);
  if (arriving) {
    arrive(
      draft,
      facts,
      claiming,
      existing?.stage === 'waiting' ? existing.number : claiming.place,
    );
  }
  // Checked before any grant, so that a refusal has nothing to undo but the claim itself.
  if (arriving && overfills(draft, terms.id, claiming.waitMs)) {
    draft.claims.delete(terms.id);
    throw new TallylockError(
      'resource_exhausted',
      `key ${quote(key)} is full: it has as many holds as fit in one item; try again later`,
    );
  }
  draft.tombstones.delete(terms.id);
  const claim = draft.claims.get(terms.id);
  if (earlier && claim?.stage === 'waiting') resume(draft, facts, claim, earlier);
  promote(draft, facts);
  const turn = placed(draft, terms);
  if (turn) forgetInterruption(draft, turn.claim);
  const answer = turn ?? stayOrLeave(draft, facts, claiming);
  if (answer.status !== 'queued' || !newcomer || waitersOf(draft).length <= facts.shortLine) {
    return answer;
  }
  draft.claims.delete(terms.id);
  draft.arrivals--;
  draft.line = true;
  return { status: 'behind', state: draft };
}

/** Records whether waiters stand behind the front. */
export function markLine(line: boolean): Operation<void> {
  return {
    brief: true,
    apply(draft) {
      draft.line = line;
    },
  };
}

function lossOf(
  state: KeyState,
  facts: Facts,
  { terms, outer }: Claiming,
  resumable: boolean,
): Refusal | undefined {
  if (outer.some((hold) => outerLost(state, hold, facts))) return { status: 'lost' };
  const tombstone = resumable ? undefined : state.tombstones.get(terms.id);
  // A hold that lapsed before its caller was told may be taken anew. Any other is over.
  if (tombstone && (tombstone.fate === 'released' || tombstone.by !== terms.by)) {
    return { status: 'lost' };
  }
  // So is one that is past an end which a repeat of its request cannot move.
  const claim = state.claims.get(terms.id);
  if (claim?.stage !== 'held' || claim.by === terms.by) return undefined;
  const { ttlMs } = terms;
  const end = fixedEnd(ttlMs === undefined ? claim : extend(claim, ttlMs, holdsOf(state), facts));
  if (end > facts.now.latest) return undefined;
  return { status: 'lost', certainInMs: Math.max(0, end + MARGIN_MS - facts.now.earliest) };
}

/** A claim that will not wait, or that skips the line, needs no place in it. */
function overfills(draft: KeyState, id: string, waitMs: number): boolean {
  const claim = draft.claims.get(id);
  if (!claim || room(draft) >= 0) return false;
  const holds = holdsOf(draft);
  const passing = waitMs <= 0 || (reentered(holds, claim).length > 0 && !obstacle(holds, claim));
  if (!passing) return true;
  const claims = new Map(draft.claims).set(id, { ...claim, stage: 'held' });
  return room({ ...draft, claims }) < 0;
}

function stayOrLeave(draft: KeyState, facts: Facts, claiming: Claiming): Queued | Refusal {
  const { terms } = claiming;
  const claim = draft.claims.get(terms.id);
  const own = claim?.by === terms.by && claim.stage === 'waiting' ? claim : undefined;
  const refusal = refuse(draft, facts, claiming, own);
  if (!refusal) return { status: 'queued', place: own?.number };
  if (own) draft.claims.delete(own.id);
  return refusal;
}

/** Why a claim that is not placed should stop waiting, if it should. */
export function refuse(
  state: KeyState,
  facts: Facts,
  { key, terms, waitMs }: Claiming,
  waiter: Claim | undefined,
): Refusal | undefined {
  const closedMs = closedForMs(state, facts, isIntent(terms));
  const reentering = waiter && closedMs > 0 && reentered(holdsOf(state), waiter).length > 0;
  if (closedMs > Math.max(0, waitMs) && !reentering) {
    return { status: 'too-soon', key, retryAfterMs: closedMs };
  }
  if (waitMs <= 0) return { status: 'busy', key, holders: holdersOf(state, facts) };

  const rival = waiter && rivalUpgrader(holdsOf(state), waitersOf(state), waiter);
  if (!rival) return undefined;
  const at = { lock: facts.definition.name, key };
  const cycle = [
    { ...at, owner: terms.owner, blockedBy: rival.owner },
    { ...at, owner: rival.owner, blockedBy: terms.owner },
  ];
  return { status: 'deadlock', key, cycle };
}

/** Makes a placed claim a hold with its full validity. Nothing if it is gone. */
export function confirmClaim(terms: Terms): Operation<Placed | undefined> {
  return {
    ...HOLDERS,
    apply(draft, facts) {
      let claim = placed(draft, terms)?.claim;
      if (!claim || stranded(claim, terms)) return undefined;
      const holds = holdsOf(draft);
      if (claim.stage === 'offered') claim = takeUp(claim, holds, facts);
      else if (terms.ttlMs !== undefined) claim = extend(claim, terms.ttlMs, holds, facts);
      if (claim.by !== terms.by && claim.by !== undefined) claim = { ...claim, by: undefined };
      draft.claims.set(claim.id, claim);
      return { status: 'placed', claim, state: draft };
    },
  };
}

/** Takes back what this try claimed. Its caller was never told of it. */
export function withdrawClaim({ id, by }: Pick<Terms, 'id' | 'by'>): Operation<void> {
  return {
    brief: true,
    own: true,
    apply(draft, facts) {
      const claim = draft.claims.get(id);
      if (claim?.by === by) withdraw(draft, claim, facts);
    },
  };
}
