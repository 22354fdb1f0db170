// What keeps a free key closed: `minInterval`, `lockDelay`, and the `closedFor` of a release.
import { MARGIN_MS } from '../../store-clock.ts';
import { CLOSURE_ID, type Claim, type Facts, type KeyState, type Pauses } from './state.ts';

/** How long a new ownership is still kept out. */
export function closedForMs(state: KeyState, facts: Facts, intent = false): number {
  const { minIntervalMs, lockDelayMs } = facts.definition;
  const rested = minIntervalMs > 0 && !intent ? state.endedAt + minIntervalMs : 0;
  const delayed = lockDelayMs > 0 ? state.expiredAt + lockDelayMs : 0;
  const closed = intent ? 0 : closedUntil(state);
  return Math.max(0, Math.max(rested, delayed, closed) - facts.now.earliest);
}

export const isClosed = (state: KeyState, facts: Facts): boolean => closedForMs(state, facts) > 0;

/** The end of a pause that the Lock's spec does not give. 0 without one. */
export function closedUntil({ claims }: KeyState): number {
  const cap = claims.get(CLOSURE_ID)?.cap;
  return cap === undefined ? 0 : cap + MARGIN_MS;
}

/**
 * The pause is stored as an offer that nobody takes up. Release 0.1.0 knows no such pause, but
 * grants nothing beside an offer, and drops a lapsed one without a trace.
 */
export function closeUntil(draft: KeyState, until: number, { now }: Facts): void {
  if (until <= Math.max(now.earliest, closedUntil(draft))) return;
  draft.claims.set(CLOSURE_ID, {
    id: CLOSURE_ID,
    stage: 'offered',
    number: 0,
    owner: '(closed)',
    mode: 'exclusive',
    since: now.latest,
    cap: until - MARGIN_MS,
    permits: 1,
    capacity: 1,
    solo: true,
  });
}

/** A hold that was granted under a longer `minInterval` than the Lock's keeps it. */
export function startInterval(draft: KeyState, hold: Claim, endedAt: number, facts: Facts): void {
  const { fromStart, since, minIntervalMs = 0 } = hold;
  const from = fromStart ? since : endedAt;
  draft.endedAt = Math.max(draft.endedAt, from);
  if (minIntervalMs > facts.definition.minIntervalMs)
    closeUntil(draft, from + minIntervalMs, facts);
}

/** Likewise for `lockDelay`. */
export function startDelay(draft: KeyState, hold: Claim, expiredAt: number, facts: Facts): void {
  const { lockDelayMs = 0 } = hold;
  draft.expiredAt = Math.max(draft.expiredAt, expiredAt);
  if (lockDelayMs > facts.definition.lockDelayMs) closeUntil(draft, expiredAt + lockDelayMs, facts);
}

/** Records that the key is not closed by its last unclean end alone. */
export function sharePause(draft: KeyState, facts: Facts): void {
  if (draft.unclean?.exclusive && isClosed(draft, facts)) {
    draft.unclean = { ...draft.unclean, ownPauses: undefined };
  }
}

export function pausesOf(state: KeyState): Pauses {
  return { endedAt: state.endedAt, expiredAt: state.expiredAt, closedUntil: closedUntil(state) };
}

/** Leaves `lockDelay` to run. */
export function endInterval(draft: KeyState): void {
  draft.endedAt = 0;
  draft.claims.delete(CLOSURE_ID);
}

/** Ends the pauses that were seen, and none that has begun since. */
export function reopen(draft: KeyState, seen: Pauses): void {
  if (draft.endedAt === seen.endedAt) draft.endedAt = 0;
  if (draft.expiredAt === seen.expiredAt) draft.expiredAt = 0;
  if (closedUntil(draft) === seen.closedUntil) draft.claims.delete(CLOSURE_ID);
}
