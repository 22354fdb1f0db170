// The operations on a hold that was granted: renew, publish, release and revoke.
import type { ReleaseStatus } from '../api.ts';
import { blindRelease } from '../item/blind-writes.ts';
import { isIntent, sameOwnership } from '../rules/conflicts.ts';
import { endCleanly, endUncleanly } from '../rules/ending.ts';
import { closedForMs, extend } from '../rules/granting.ts';
import type { Operation } from './operation.ts';
import { findHeld, holdsOf, type Claim, type KeyState } from '../rules/state.ts';
import { overdue } from '../rules/view.ts';
import { needsCare } from '../item/writes.ts';

/** Answers with the new end, or nothing if the hold is over. */
export function renewHold(id: string, token: number, ttlMs: number): Operation<number | undefined> {
  return {
    urgent: true,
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
export function publishValue(id: string, token: number, value?: string): Operation<boolean> {
  return {
    urgent: true,
    apply(draft, facts) {
      const hold = findHeld(draft, id, token);
      if (!hold || overdue(hold, facts)) return false;
      if (value === undefined || value === draft.value) return true;
      draft.value = value;
      draft.writer = undefined;
      draft.version++;
      return true;
    },
  };
}

export interface Releasing {
  readonly id: string;
  readonly token: number;
  /** The hold being released, when it only shares the claim. */
  readonly member?: string;
  readonly value?: string;
  /** `keep` leaves a live claim in place, for the nested holds that share it. */
  readonly then: 'end' | 'keep';
  /** Whether the claim is an intent, whose end must not start `minInterval`. */
  readonly intent?: boolean;
}

export function releaseHold(releasing: Releasing): Operation<ReleaseStatus> {
  const { id, token, member = id, value, then } = releasing;
  return {
    urgent: true,

    blind(key, seen, facts) {
      if (value !== undefined || then === 'keep') return undefined;
      if (releasing.intent && facts.definition.minIntervalMs > 0) return undefined;
      const known = seen?.state.claims.has(id) ? seen.state : undefined;
      if (known && (known.claims.size > 1 || needsCare(known))) return undefined;
      return blindRelease(key, id, token, seen?.state, facts);
    },

    apply(draft, facts) {
      const hold = findHeld(draft, id, token);
      if (hold && !overdue(hold, facts)) {
        if (value !== undefined) setValue(draft, value, member);
        if (then === 'end') endCleanly(draft, hold, facts);
        return 'released';
      }
      if (hold) endUncleanly(draft, hold, 'expired', facts);

      const tombstone = draft.tombstones.get(id);
      if (tombstone?.fate === 'released') return 'released';
      if (tombstone?.token !== token) {
        // Every unclean end leaves a tombstone. So without one the hold was released, unless the
        // item is newer than the hold or has had to forget such ends.
        return token > Math.max(draft.base, draft.forgotten) && token <= draft.token
          ? 'released'
          : 'lost';
      }
      const { returned = [] } = tombstone;
      if (tombstone.fate !== 'expired') {
        return returned.includes(member) || carries(draft, value, member) ? 'expired' : 'lost';
      }
      if (value !== undefined) setValue(draft, value, member);
      if (!returned.includes(member)) {
        draft.tombstones.set(id, { ...tombstone, returned: [...returned.slice(-3), member] });
      }
      return 'expired';
    },
  };
}

/** Whether an earlier try of this release stored its value, and so came before any loss. */
export function carries(
  state: KeyState | undefined,
  value: string | undefined,
  member: string,
): boolean {
  return state?.writer === member && state.value === value;
}

function setValue(draft: KeyState, text: string, writer: string): void {
  if (draft.writer === writer) return;
  draft.value = text;
  draft.writer = writer;
  draft.version++;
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

/** Ends the ownerships of the holds that match, and answers with their claims. */
export function revokeHolds(matches: (hold: Claim) => boolean): Operation<Claim[]> {
  // Kept across applications: after a lost reply, the claims are gone by this operation's own write.
  const tried = new Map<string, Claim>();
  return {
    apply(draft, facts) {
      const holds = holdsOf(draft).filter(({ stage }) => stage === 'held');
      const doomed = new Set(
        holds
          .filter(matches)
          .flatMap((hold) => [
            hold,
            ...sameOwnership(holds, hold).filter((other) => !isIntent(other)),
          ]),
      );
      for (const hold of doomed) {
        tried.set(hold.id, hold);
        endUncleanly(draft, hold, 'revoked', facts);
      }
      return [...tried.values()].filter(({ id }) => draft.tombstones.get(id)?.fate === 'revoked');
    },
  };
}

/** Answers whether the key was closed. */
export function reopenKey(): Operation<boolean> {
  // Kept across applications: after a lost reply, the key is open by this operation's own write.
  let wasClosed = false;
  return {
    apply(draft, facts) {
      if (closedForMs(draft, facts) === 0) return wasClosed;
      draft.endedAt = draft.expiredAt = 0;
      return (wasClosed = true);
    },
  };
}
