// The operations on a hold that was granted: renew, publish, release and revoke.
import type { Closing, ReleaseStatus } from '../api.ts';
import { blindRelease } from '../item/blind-writes.ts';
import { needsCare } from '../item/writes.ts';
import { closeUntil, isClosed, pausesOf, reopen } from '../rules/closing.ts';
import { isIntent } from '../rules/conflicts.ts';
import { closeLate, endCleanly, endUncleanly } from '../rules/ending.ts';
import { fateOf, liveClaim, memberEnd, overdue, type HoldRef } from '../rules/fate.ts';
import { extend, reentered } from '../rules/granting.ts';
import {
  findHeld,
  holdsOf,
  type Claim,
  type Facts,
  type KeyState,
  type Pauses,
} from '../rules/state.ts';
import { HOLDERS, type Operation } from './operation.ts';
import { markPushedOut, overwrite, publish, store, stored, type Written } from '../rules/values.ts';

/** Answers with the new end, or nothing if the hold is over. */
export function renewHold(id: string, token: number, ttlMs: number): Operation<number | undefined> {
  return {
    ...HOLDERS,
    apply(draft, facts) {
      const hold = findHeld(draft, id, token);
      if (hold?.until === undefined || overdue(hold, facts)) return undefined;
      const renewed = extend(hold, ttlMs, holdsOf(draft), facts);
      draft.claims.set(id, renewed);
      return renewed.until;
    },
  };
}

/** Answers whether the hold lasts. Without a value it only looks. */
export function publishValue(hold: HoldRef, value?: Written): Operation<boolean> {
  return {
    urgent: true,
    apply(draft, facts) {
      if (!liveClaim(draft, hold, facts)) return false;
      if (value !== undefined) publish(draft, value);
      return true;
    },
  };
}

export interface Releasing extends HoldRef {
  readonly value?: Written;
  readonly closing?: Closing;
  /** Another hold that shared the claim has worked, whatever this one said at another sidecar. */
  readonly worked?: boolean;
  /**
   * `keep` leaves a live claim in place, for the nested holds that share it. `look` leaves an
   * overdue one too, whose end would let a waiter in before the value is stored.
   */
  readonly then: 'end' | 'keep' | 'look';
}

export function releaseHold(releasing: Releasing): Operation<ReleaseStatus> {
  const { id, token, member, value, closing, then } = releasing;
  // Kept across applications: a write of this operation may have ended the claim.
  let liveAtVersion = Infinity;
  return {
    ...HOLDERS,

    blind(key, seen, facts) {
      if (value || closing || then !== 'end' || facts.definition.minIntervalMs > 0) return;
      const known = seen?.state.claims.has(id) ? seen.state : undefined;
      if (known && (known.claims.size > 1 || needsCare(known))) return undefined;
      return blindRelease(key, id, token, seen?.state, facts);
    },

    apply(draft, facts) {
      let fate = fateOf(draft, releasing);
      if (fate.is === 'held') {
        if (then === 'look') return 'released';
        if (then === 'end') liveAtVersion = draft.version;
        if (releaseLive(draft, fate.claim, facts, releasing)) return 'released';
        endUncleanly(draft, fate.claim, 'expired', facts);
        fate = fateOf(draft, releasing);
      }
      const isStored = value !== undefined && stored(draft, value);
      if (fate.is === 'released') {
        return !value || isStored || markPushedOut(draft, liveAtVersion) ? 'released' : 'lost';
      }
      // A value is only ever stored before anybody came between.
      if (fate.is !== 'unclean') return isStored ? 'expired' : 'lost';

      const { name, loss } = fate;
      const { returned = [] } = loss;
      const repeated = returned.includes(member);
      if (loss.fate !== 'expired') return (value ? isStored : repeated) ? 'expired' : 'lost';
      if (value) store(draft, value);
      if (!repeated) {
        // A hold that shared the claim cannot say that the others did nothing.
        if (closing && (member === id || closing.closedForMs))
          closeLate(draft, id, loss, facts, closing);
        draft.tombstones.set(name, { ...loss, returned: [...returned.slice(-3), member] });
      }
      return 'expired';
    },
  };
}

/** False when the claim has run out. */
function releaseLive(draft: KeyState, claim: Claim, facts: Facts, releasing: Releasing): boolean {
  const { member, value, closing, worked, then } = releasing;
  // Other holds rely on a shared claim, so this one must be sure before it calls the claim over.
  const { earliest } = facts.now;
  const judged = then === 'keep' ? { ...facts, now: { earliest, latest: earliest } } : facts;
  if (overdue(claim, judged)) return false;
  // A timed claim ends in the write that stores its value, so a mark that fits is an earlier hold's.
  if (value) (claim.session === undefined ? overwrite : store)(draft, value);
  const overruled = worked && claim.closing?.unused;
  const asked = claim.closing?.member === member && !overruled ? claim.closing : undefined;
  if (then === 'end') endCleanly(draft, claim, facts, closing ?? asked);
  else if (closing && !asked && !isIntent(claim)) {
    draft.claims.set(claim.id, { ...claim, closing: { ...closing, member } });
    if (closing.closedForMs) closeUntil(draft, facts.now.latest + closing.closedForMs, facts);
  }
  return true;
}

/** For a caller that does not know the intent's token. */
export function releaseIntent(id: string): Operation<void> {
  return {
    apply(draft, facts) {
      const intent = draft.claims.get(id);
      if (intent) endCleanly(draft, intent, facts);
    },
  };
}

/** Ends a hold whose caller was cut off before it had finished. */
export function abandonHold(id: string, token: number): Operation<void> {
  return {
    apply(draft, facts) {
      const hold = findHeld(draft, id, token);
      if (hold) endUncleanly(draft, hold, 'expired', facts);
    },
  };
}

/** Records the end of a hold that was cut off while others go on sharing its claim. */
export function abandonMember(hold: HoldRef): Operation<void> {
  return {
    apply(draft, { now }) {
      const fate = fateOf(draft, hold);
      if (fate.is !== 'held') return;
      const { number: token, mode } = fate.claim;
      draft.tombstones.set(memberEnd(hold), { fate: 'expired', at: now.latest, token, mode });
    },
  };
}

/** Ends the ownerships of the holds that match, and answers with their claims. */
export function revokeHolds(matches: (hold: Claim) => boolean): Operation<Claim[]> {
  // Kept across applications: after a lost reply, the claims are gone by this operation's own write.
  const tried = new Map<string, Claim>();
  return {
    apply(draft, facts) {
      const holds = holdsOf(draft).filter(({ stage }) => stage === 'held');
      const doomed = new Set(
        holds.filter(matches).flatMap((hold) => [hold, ...goWith(holds, hold)]),
      );
      for (const hold of doomed) {
        tried.set(hold.id, hold);
        endUncleanly(draft, hold, 'revoked', facts);
        // An offer would bring the token back. Its call finds it gone, and claims the key anew.
        for (const { id, stage } of goWith(holdsOf(draft), hold)) {
          if (stage === 'offered') draft.claims.delete(id);
        }
      }
      return [...tried.values()].filter(({ id }) => draft.tombstones.get(id)?.fate === 'revoked');
    },
  };
}

/** An intent stands for a hold on another path, and takes nothing on this one with it. */
function goWith(holds: readonly Claim[], hold: Claim): Claim[] {
  return isIntent(hold) ? [] : reentered(holds, hold);
}

/** Nothing when the key is open. */
export const findPauses: Operation<Pauses | undefined> = {
  apply: (draft, facts) => (isClosed(draft, facts) ? pausesOf(draft) : undefined),
};

export function reopenKey(seen: Pauses): Operation<void> {
  return { apply: (draft) => reopen(draft, seen) };
}
