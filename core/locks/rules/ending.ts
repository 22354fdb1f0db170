// The ways in which a claim ends, and what the key remembers of each.
import { MARGIN_MS } from '../../store-clock.ts';
import type { Closing, Unclean } from '../api.ts';
import {
  closeUntil,
  endInterval,
  isClosed,
  pausesOf,
  reopen,
  sharePause,
  startDelay,
  startInterval,
} from './closing.ts';
import { covers, isIntent } from './conflicts.ts';
import { reentered } from './granting.ts';
import {
  endOf,
  fixedEnd,
  holdsOf,
  isFormerEnd,
  releaseDate,
  requestOf,
  type Loss,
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

export function endCleanly(
  draft: KeyState,
  hold: Claim,
  facts: Facts,
  closing: Closing = {},
): void {
  const { closedForMs, unused } = closing;
  bury(draft, hold, { fate: 'released', at: releaseDate(draft, hold.number, facts.now) });
  // It also speaks for the tries of its own request at other sidecars.
  if (unused) countOutlasted(draft, hold, facts, hold.id);
  if (isIntent(hold) || unused) return;
  const rest = reentered(holdsOf(draft), hold);
  if (closedForMs === undefined) {
    // Also while the ownership goes on, since what remains of it may yet be withdrawn without trace.
    startInterval(draft, hold, facts.now.latest, facts);
  } else {
    // The ownership's last release has the last word on the interval, but not on anybody's crash.
    if (rest.length === 0 && hold.mode === 'exclusive' && hold.capacity === 1) endInterval(draft);
    if (closedForMs > 0) closeUntil(draft, facts.now.latest + closedForMs, facts);
  }
  sharePause(draft, facts);
  const { unclean } = draft;
  if (!unclean || (unclean.exclusive && hold.mode === 'shared')) return;
  if (hold.number > unclean.afterToken && !outlasted(hold, rest)) draft.unclean = undefined;
}

/** Applies the wishes of a release that came after its hold's expiry, with nobody between. */
export function closeLate(
  draft: KeyState,
  id: string,
  loss: Loss,
  facts: Facts,
  closing: Closing,
): void {
  const { closedForMs, unused } = closing;
  if (isIntent(loss) || (closedForMs === undefined && !unused)) return;
  if (unused) takeBackPauses(draft, id, loss);
  else if (lastToEnd(draft, loss)) draft.endedAt = 0;
  if (!closedForMs) return;
  closeUntil(draft, facts.now.latest + closedForMs, facts);
  sharePause(draft, facts);
}

/** For an expired hold that did no work. The key stays closed if any other hold gave cause. */
export function takeBackPauses(draft: KeyState, id: string, loss: Loss): void {
  const own = draft.unclean?.ownPauses;
  if (!own || !lastToEnd(draft, loss)) return;
  if (expiriesOf(draft, loss.token, id).every((each) => each === loss)) reopen(draft, own);
}

function lastToEnd({ unclean }: KeyState, loss: Loss): boolean {
  return unclean?.token === loss.token && unclean.exclusive;
}

export function endUncleanly(
  draft: KeyState,
  hold: Claim,
  reason: 'expired' | 'revoked',
  facts: Facts,
): void {
  const { number: token, mode, by } = hold;
  const at = Math.min(endOf(hold, facts) + MARGIN_MS, facts.now.latest);
  const cut = (hold.session !== undefined && fixedEnd(hold) > at) || undefined;
  bury(draft, hold, { fate: reason, at, token, mode, by, cut });
  markUnclean(draft, hold, reason, at, facts);
}

/** Removes a claim that nobody was told of. */
export function withdraw(draft: KeyState, claim: Claim, facts: Facts): void {
  draft.claims.delete(claim.id);
  if (claim.stage === 'held') countOutlasted(draft, claim, facts);
}

/** The claim did no work, so an expiry that it had outlasted now counts. */
function countOutlasted(draft: KeyState, claim: Claim, facts: Facts, spared?: string): void {
  if (draft.unclean?.token === claim.number) return;
  for (const { mode, at } of expiriesOf(draft, claim.number, spared)) {
    markUnclean(draft, { ...claim, mode }, 'expired', at, facts);
  }
}

/** The expired holds of an ownership, without the tries of the request that made claim `spared`. */
function expiriesOf({ tombstones }: KeyState, token: number, spared?: string): Loss[] {
  return [...tombstones].flatMap(([name, tombstone]) => {
    const isTry = name.length === spared?.length && requestOf(name) === requestOf(spared);
    // On a semaphore, any later grant turns an expiry into a loss.
    const expired =
      tombstone.fate === 'expired' || (tombstone.fate === 'lost' && !isFormerEnd(name));
    return expired && tombstone.token === token && !isTry ? [tombstone] : [];
  });
}

function markUnclean(
  draft: KeyState,
  hold: Claim,
  reason: Unclean['reason'],
  at: number,
  facts: Facts,
): void {
  if (isIntent(hold) || outlasted(hold, reentered(holdsOf(draft), hold))) return;
  const closedBefore = isClosed(draft, facts);
  startInterval(draft, hold, at, facts);
  if (reason === 'expired') startDelay(draft, hold, at, facts);
  const exclusive = hold.mode === 'exclusive' && hold.capacity === 1;
  if (exclusive || !draft.unclean?.exclusive) {
    const { owner, number: token } = hold;
    const ownPauses = exclusive && !closedBefore ? pausesOf(draft) : undefined;
    draft.unclean = { reason, owner, token, exclusive, afterToken: draft.token, ownPauses };
  } else sharePause(draft, facts);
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
