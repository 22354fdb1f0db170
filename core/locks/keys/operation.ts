import type { ItemKey, Write } from '../../table.ts';
import type { KeyState, Facts } from '../rules/state.ts';

/**
 * One thing that a call wants of one key. It may be applied many times, also to a state that its
 * own earlier write produced. Only an answer whose draft was stored reaches the caller.
 */
export interface Operation<T> {
  apply(draft: KeyState, facts: Facts): T;
  /** A holder's business, which must not wait while a crowd joins or leaves the line. */
  readonly urgent?: boolean;
  /** Its answer shows nobody's pod, so the heartbeats behind new claims need not be read for it. */
  readonly brief?: boolean;
  /** It concerns one claim that is already stored, and may be written without the others. */
  readonly own?: boolean;
  /** A write that is likely to do the job without a read. `seen` may be out of date. */
  blind?(key: ItemKey, seen: Seen | undefined, facts: Facts): Write | undefined;
  /**
   * After this many lost races for the revision: may add a waiter to the draft, for the winners to
   * grant, or give an answer to end with.
   */
  detour?(draft: KeyState, facts: Facts, races: number): { value: T } | undefined;
}

export interface Seen {
  readonly state: KeyState;
  /** Recent enough to bet a write on. */
  readonly recent: boolean;
}

export type Answer = { readonly value: unknown } | { readonly error: unknown };

/** The traits of what a holder does to its own claim. */
export const HOLDERS = { urgent: true, brief: true, own: true } as const;
