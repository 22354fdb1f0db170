// What the `locks` commands ask.
import type { KeyState, RevokedOwnership } from '../../client/index.ts';

export type Victim =
  | { readonly lock: string; readonly key: string; readonly fencingToken: number }
  | { readonly owner: string; readonly lock?: string };

export interface Keys {
  inspect(lock: string, key: string): Promise<KeyState>;
  /** Those that are held, waited for, closed or unclean. */
  list(lock: string | undefined): Promise<KeyState[]>;
  watch(lock: string, key: string, listener: (state: KeyState) => void): Promise<void>;
  revoke(victim: Victim, reason: string | undefined): Promise<RevokedOwnership[]>;
  reopen(lock: string, key: string): Promise<boolean>;
}
