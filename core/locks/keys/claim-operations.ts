// The operations that lead to a hold: claim a key, confirm the claim, or withdraw it.
import { quote, TallylockError } from '../../errors.ts';
import { MARGIN_MS } from '../../store-clock.ts';
import type { Refusal } from '../api.ts';
import { blindAcquire } from '../item/blind-writes.ts';
import { closedForMs } from '../rules/closing.ts';
import { covers, isIntent, obstacle } from '../rules/conflicts.ts';
import { withdraw } from '../rules/ending.ts';
import { outerLost, type Outer } from '../rules/fate.ts';
import { extend, promote, reentered, takeUp } from '../rules/granting.ts';
import { room } from '../item/layout.ts';
import { MAX_WAITERS } from '../limits.ts';
import type { Operation } from './operation.ts';
import { rivalUpgrader } from '../rules/queue.ts';
import {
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

export interface Claiming {
  readonly key: string;
  readonly terms: Terms;
  /** How much longer the call will wait. At 0 it leaves the line. */
  readonly waitMs: number;
  /** The place in line that it had before its heartbeat lapsed. */
  readonly place?: number;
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

export function claimKey(claiming: Claiming): Operation<Placed | Queued | Refusal> {
  const { key, terms, outer } = claiming;
  const waiter = (number: number, { now }: Facts): Claim => {
    return { ...terms, stage: 'waiting', number, since: now.latest };
  };
  return {
    blind(itemKey, seen, facts) {
      if (outer.length > 0 || claiming.place !== undefined) return undefined;
      if (seen?.recent) {
        const holds = holdsOf(seen.state);
        const joinable = holds.length > 0 && !obstacle(holds, waiter(0, facts));
        if (joinable || seen.state.claims.size > holds.length || needsCare(seen.state)) {
          return undefined;
        }
      }
      return blindAcquire(itemKey, waiter(0, facts), seen?.state.token ?? 0, facts);
    },

    apply(draft, facts) {
      const existing = draft.claims.get(terms.id);
      const earlier = existing?.stage === 'held' ? undefined : interrupted(draft, terms);
      const lost = lossOf(draft, facts, claiming, earlier?.id === terms.id);
      if (lost) {
        withdrawClaim(terms).apply(draft, facts);
        return lost;
      }
      const arriving = !existing || stranded(existing, terms);
      if (arriving) {
        const kept = existing?.stage === 'waiting' ? existing.number : claiming.place;
        draft.arrivals++;
        draft.claims.set(terms.id, waiter(Math.min(kept ?? Infinity, draft.arrivals), facts));
      }
      // Checked before any grant, so that a refusal has nothing to undo but the claim itself.
      if (arriving && overfills(draft, terms.id, claiming.waitMs)) {
        draft.claims.delete(terms.id);
        throw new TallylockError(
          'resource_exhausted',
          `key ${quote(key)} is full: it takes ${MAX_WAITERS} waiters, and as many holds as then ` +
            'fit in one item; try again later',
        );
      }
      draft.tombstones.delete(terms.id);
      const claim = draft.claims.get(terms.id);
      if (earlier && claim?.stage === 'waiting') resume(draft, facts, claim, earlier);
      promote(draft, facts);
      const turn = placed(draft, terms);
      if (turn) forgetInterruption(draft, turn.claim);
      return turn ?? stayOrLeave(draft, facts, claiming);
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
    urgent: true,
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
    apply(draft, facts) {
      const claim = draft.claims.get(id);
      if (claim?.by === by) withdraw(draft, claim, facts);
    },
  };
}
