// What a key says has become of one hold. Every answer about a hold is read from here.
import { lapsed, RELEASES_REMEMBERED } from './ending.ts';
import { findHeld, formerEnd, type Claim, type Facts, type KeyState, type Loss } from './state.ts';

/** One hold on one key. */
export interface HoldRef {
  /** The id of its claim. */
  readonly id: string;
  /** Differs from `id` for a nested hold that shares the claim. */
  readonly member: string;
  readonly token: number;
}

export type Fate =
  /** Its claim stands, although it may be overdue. */
  | { readonly is: 'held'; readonly claim: Claim }
  | { readonly is: 'released' }
  /** `name` is that of its tombstone. */
  | { readonly is: 'unclean'; readonly name: string; readonly loss: Loss }
  /** `forgotten`: the key has dropped unclean ends of that age. */
  | { readonly is: 'unknown'; readonly forgotten: boolean };

/** Names the tombstone of a hold that was cut off while others went on sharing its claim. */
export const memberEnd = ({ member, token }: HoldRef): string => `${member}~${token.toString(36)}`;

export function fateOf(state: KeyState, hold: HoldRef): Fate {
  const { id, token } = hold;
  for (const name of [memberEnd(hold), id, formerEnd(id, token)]) {
    const loss = state.tombstones.get(name);
    if (loss?.fate !== 'released' && loss?.token === token) return { is: 'unclean', name, loss };
  }
  const claim = findHeld(state, id, token);
  if (claim) return { is: 'held', claim };
  if (state.tombstones.get(id)?.fate === 'released') return { is: 'released' };

  const ofThisItem = token > state.base && token <= state.token;
  const forgotten = ofThisItem && token <= state.forgotten;
  // Every unclean end leaves a tombstone. So a hold without one was released, if later releases
  // can have pushed its own out. Otherwise the item never knew it, as after a restore.
  const pushedOut = ofThisItem && !forgotten && onlyLaterReleases(state, token);
  return pushedOut ? { is: 'released' } : { is: 'unknown', forgotten };
}

/** A token is a time in microseconds, and no release is dated before its token. */
function onlyLaterReleases({ tombstones }: KeyState, token: number): boolean {
  const releases = [...tombstones.values()].filter(({ fate }) => fate === 'released');
  return releases.length >= RELEASES_REMEMBERED && releases.every(({ at }) => at * 1000 >= token);
}

/** Whether the claim is past its end, although the margin may still keep others out. */
export function overdue(claim: Claim, facts: Facts): boolean {
  if (claim.until !== undefined) return claim.until < facts.now.earliest;
  // The stream of an attached hold was ended by the upper bound, so the same bound decides here.
  return lapsed(claim, facts) || (claim.cap ?? Infinity) <= facts.now.latest;
}

export function liveClaim(state: KeyState, hold: HoldRef, facts: Facts): Claim | undefined {
  const fate = fateOf(state, hold);
  return fate.is === 'held' && !overdue(fate.claim, facts) ? fate.claim : undefined;
}

/** A hold that a call runs under. */
export interface Outer extends HoldRef {
  /** It is another service's, so the call goes on after its release, and only minds its loss. */
  readonly enclosing: boolean;
}

/** Whether a call may go on although the outer hold has no claim on this key. */
export function endedHarmlessly(state: KeyState, outer: Outer): boolean {
  const fate = fateOf(state, outer);
  // A key that knows nothing of the hold is of another store, or was idle for a day after it.
  return outer.enclosing && (fate.is === 'released' || (fate.is === 'unknown' && !fate.forgotten));
}

export function outerLost(state: KeyState, outer: Outer, facts: Facts): boolean {
  return !liveClaim(state, outer, facts) && !endedHarmlessly(state, outer);
}
