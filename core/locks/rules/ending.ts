// The ways in which a claim ends, and what the key remembers of each.
import { MARGIN_MS } from '../../store-clock.ts';
import type { Unclean } from '../api.ts';
import { covers, isIntent } from './conflicts.ts';
import { reentered } from './granting.ts';
import {
  endOf,
  fixedEnd,
  holdsOf,
  type Claim,
  type KeyState,
  type Facts,
  type Tombstone,
} from './state.ts';

/** Few enough that an uncontended item stays within one write unit. */
export const RELEASES_REMEMBERED = 16;
const LOSSES_REMEMBERED = 32;
const LOSS_MEMORY_MS = 3_600_000;

/** Whether the claim has certainly run out, so that others may take its place. */
export function lapsed(claim: Claim, facts: Facts): boolean {
  if (claim.session !== undefined && facts.session(claim.session).dead) return true;
  return fixedEnd(claim) + MARGIN_MS < facts.now.earliest;
}

export function sweep(draft: KeyState, facts: Facts): void {
  const gone = [...draft.claims.values()].filter((claim) => lapsed(claim, facts));
  for (const claim of gone.sort((a, b) => endOf(a, facts) - endOf(b, facts))) {
    // Nobody was told of a claim that is not held, so it leaves no trace.
    if (claim.stage === 'held') endUncleanly(draft, claim, 'expired', facts);
    else draft.claims.delete(claim.id);
  }
}

export function endCleanly(draft: KeyState, hold: Claim, facts: Facts): void {
  bury(draft, hold, { fate: 'released', at: facts.now.latest });
  if (isIntent(hold)) return;
  // Also while the ownership goes on, since what remains of it may yet be withdrawn without trace.
  draft.endedAt = Math.max(draft.endedAt, facts.now.latest);
  const rest = reentered(holdsOf(draft), hold);
  const { unclean } = draft;
  if (unclean && hold.number > unclean.afterToken && !outlasted(hold, rest)) {
    draft.unclean = undefined;
  }
}

export function endUncleanly(
  draft: KeyState,
  hold: Claim,
  reason: 'expired' | 'revoked',
  facts: Facts,
): void {
  const { number: token, mode, by } = hold;
  const at = Math.min(endOf(hold, facts) + MARGIN_MS, facts.now.latest);
  bury(draft, hold, { fate: reason, at, token, mode, by });
  markUnclean(draft, hold, reason, at);
}

/** Removes a claim that nobody was told of. An expiry that it had outlasted now counts. */
export function withdraw(draft: KeyState, claim: Claim): void {
  draft.claims.delete(claim.id);
  if (claim.stage !== 'held' || draft.unclean?.token === claim.number) return;
  for (const tombstone of draft.tombstones.values()) {
    if (tombstone.fate !== 'expired' || tombstone.token !== claim.number) continue;
    markUnclean(draft, { ...claim, mode: tombstone.mode }, 'expired', tombstone.at);
  }
}

function markUnclean(draft: KeyState, hold: Claim, reason: Unclean['reason'], at: number): void {
  if (isIntent(hold) || outlasted(hold, reentered(holdsOf(draft), hold))) return;
  draft.endedAt = Math.max(draft.endedAt, at);
  if (reason === 'expired') draft.expiredAt = Math.max(draft.expiredAt, at);
  const exclusive = hold.mode === 'exclusive' && hold.capacity === 1;
  if (exclusive || !draft.unclean?.exclusive) {
    const { owner, number: token } = hold;
    draft.unclean = { reason, owner, token, exclusive, afterToken: draft.token };
  }
}

/** Whether the ownership goes on in this hold's mode without it. */
function outlasted(hold: Claim, rest: readonly Claim[]): boolean {
  return rest.some((other) => other.stage === 'held' && covers(other.mode, hold.mode));
}

function bury(draft: KeyState, hold: Claim, tombstone: Tombstone): void {
  draft.claims.delete(hold.id);
  draft.tombstones.set(hold.id, tombstone);
}

/** The ids of the clean ends that are older than the newest `keep`. */
export function oldReleases(state: KeyState, keep: number): string[] {
  return newestFirst(state)
    .filter(([, { fate }]) => fate === 'released')
    .slice(keep)
    .map(([id]) => id);
}

export function forgetOldEnds(draft: KeyState, facts: Facts): void {
  for (const id of oldReleases(draft, RELEASES_REMEMBERED)) draft.tombstones.delete(id);
  let losses = 0;
  for (const [id, tombstone] of newestFirst(draft)) {
    if (tombstone.fate === 'released') continue;
    const stale =
      tombstone.fate !== 'expired' && tombstone.at < facts.now.earliest - LOSS_MEMORY_MS;
    if (++losses <= LOSSES_REMEMBERED && !stale) continue;
    draft.tombstones.delete(id);
    draft.forgotten = Math.max(draft.forgotten, tombstone.token);
  }
}

/** Whether tombstones have piled up enough to be worth a write of their own. */
export function cluttered(state: KeyState): boolean {
  return state.tombstones.size > 2 * RELEASES_REMEMBERED + LOSSES_REMEMBERED;
}

function newestFirst(state: KeyState): [string, Tombstone][] {
  return [...state.tombstones].sort(([, a], [, b]) => b.at - a.at);
}
