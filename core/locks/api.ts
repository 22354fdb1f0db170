// The lock calls and their outcomes, as a transport sees them. Durations are milliseconds.
import { TallylockError } from '../errors.ts';
import type { Check, Item } from '../table.ts';

export type Mode = 'exclusive' | 'shared';

/** An intent mode marks the ancestors of a hierarchical key that is held. */
export type ClaimMode = Mode | 'intent-exclusive' | 'intent-shared';

export interface AcquireRequest {
  readonly lock: string;
  readonly keys: readonly string[];
  /** Absent: that of `within`, `callerOwner`, that of `enclosing`, `traceId`, or a fresh one. */
  readonly owner?: string;
  /** The owner that the calling service passed on. */
  readonly callerOwner?: string;
  readonly traceId?: string;
  readonly ttlMs?: number;
  readonly waitMs?: number;
  readonly mode?: Mode;
  readonly requestId?: string;
  /** The hold that this call runs within. */
  readonly within?: string;
  /** The calling service's hold. Only its loss matters, and a malformed one is ignored. */
  readonly enclosing?: string;
  readonly permits?: number;
  readonly group?: string;
  readonly priority?: number;
  /** Neither re-enters nor can be re-entered, whatever the Lock says. */
  readonly solo?: boolean;
  /** The TTL is granted in full, whatever `maxHold` says. */
  readonly uncapped?: boolean;
  /** For an attached hold: aborting the signal is an unclean end. */
  readonly explicitRelease?: boolean;
}

/** As the reason of an aborted signal: the caller is gone, and did not say that it had finished. */
export const DISCONNECTED = new TallylockError('canceled', "the caller's connection broke");

/** How a release leaves its keys. */
export interface Closing {
  /** In place of `minInterval`. */
  readonly closedForMs?: number;
  /** The work never started: nothing closes, and an earlier unclean end stays on record. */
  readonly unused?: boolean;
}

/** How the previous ownership of a key ended, when that was not by a release. */
export interface Unclean {
  readonly reason: 'expired' | 'revoked';
  readonly owner: string;
  readonly token: number;
}

export interface Grant {
  readonly key: string;
  readonly token: number;
  readonly depth: number;
  readonly mode: Mode;
  readonly version: number;
  readonly value?: string;
  readonly unclean?: Unclean;
}

/** One ownership of a key. */
export interface Holder {
  readonly owner: string;
  readonly token: number;
  readonly mode: ClaimMode;
  readonly depth: number;
  readonly permits: number;
  readonly group?: string;
  readonly pods: readonly string[];
  readonly attached: boolean;
  readonly ageMs: number;
  readonly validForMs: number;
  readonly expired: boolean;
}

export interface Waiter {
  readonly owner: string;
  readonly mode: ClaimMode;
  readonly permits: number;
  readonly group?: string;
  readonly priority: number;
  readonly pod: string;
  readonly ageMs: number;
}

export interface KeyView {
  readonly lock: string;
  readonly key: string;
  readonly holders: readonly Holder[];
  /** In the order in which they will be served. */
  readonly waiters: readonly Waiter[];
  readonly version: number;
  readonly value?: string;
  readonly unclean?: Unclean;
  /** What is left of `minInterval` or `lockDelay`. */
  readonly closedForMs: number;
}

/** `owner` waits for the key, and `blockedBy` stands in its way. */
export interface CycleStep {
  readonly owner: string;
  readonly lock: string;
  readonly key: string;
  readonly blockedBy: string;
}

export interface Granted {
  readonly status: 'granted';
  readonly hold: string;
  readonly owner: string;
  /** Counted from the moment that the outcome is returned. */
  readonly validForMs: number;
  /** In the order of the request's keys. */
  readonly grants: readonly Grant[];
}

export type Refusal =
  | { readonly status: 'busy'; readonly key: string; readonly holders: readonly Holder[] }
  | { readonly status: 'too-soon'; readonly key: string; readonly retryAfterMs: number }
  | { readonly status: 'deadlock'; readonly key: string; readonly cycle: readonly CycleStep[] }
  /** The hold named by `within`, or by a repeated `requestId`, has ended, or `enclosing` was lost. */
  | {
      readonly status: 'lost';
      /** Inside core: the hold may last this much longer, so the answer waits. */
      readonly certainInMs?: number;
    };

export type AcquireOutcome = Granted | Refusal;

export type EndReason =
  'released' | 'expired' | 'max-hold' | 'revoked' | 'shutdown' | 'disconnected';

/** What follows the grant of an attached hold. `ended` comes last. */
export type HoldEvent =
  | { readonly type: 'valid'; readonly validForMs: number }
  | { readonly type: 'ended'; readonly reason: EndReason };

export type ReleaseStatus = 'released' | 'expired' | 'lost';

export interface Validity {
  readonly held: boolean;
  readonly validForMs: number;
}

export type CheckRequest = { readonly minValidForMs?: number } & (
  | { readonly hold: string }
  | { readonly lock: string; readonly key: string; readonly token: number }
);

export type RevokeRequest = { readonly reason?: string } & (
  | { readonly lock: string; readonly key: string; readonly token: number }
  /** Everything that the owner holds, under one Lock or under all. Scans the table. */
  | { readonly owner: string; readonly lock?: string }
);

export interface Revoked {
  readonly lock: string;
  readonly key: string;
  readonly owner: string;
  readonly token: number;
}

export interface ListRequest {
  /** Absent: every Lock. */
  readonly lock?: string;
  readonly pageToken?: string;
  /** These two add free keys. */
  readonly includeClosed?: boolean;
  readonly includeUnclean?: boolean;
}

export interface KeyPage {
  /** May be empty although more follows. */
  readonly keys: readonly KeyView[];
  readonly nextPageToken?: string;
}

/** Bad input and store failures are thrown as `TallylockError`. */
export interface Locks {
  /** A timed hold. Aborting the signal before the outcome withdraws the call. */
  acquire(request: AcquireRequest, signal?: AbortSignal): Promise<AcquireOutcome>;
  /**
   * An attached hold: it lasts until it is released, `ended` is heard, or the signal aborts. That is
   * a release too, unless the reason is `DISCONNECTED` or the request has `explicitRelease`.
   */
  hold(
    request: AcquireRequest,
    signal: AbortSignal,
    listener: (event: HoldEvent) => void,
  ): Promise<AcquireOutcome>;
  renew(hold: string, ttlMs?: number): Promise<Validity>;
  release(hold: string, value?: string, closing?: Closing): Promise<ReleaseStatus>;
  /** Sets the value and keeps the hold. False when the hold has ended. */
  publish(hold: string, value: string): Promise<boolean>;
  /** Releases the timed `solo` hold that this owner has on the key. */
  releaseOwned(lock: string, key: string, owner: string): Promise<'released' | 'free' | 'others'>;
  check(request: CheckRequest): Promise<Validity>;
  /** Checks on the locks table that pass until the hold is released or superseded. */
  guard(hold: string): readonly Check[];
  inspect(lock: string, key: string): Promise<KeyView>;
  list(request: ListRequest): Promise<KeyPage>;
  /** Reports the key now and whenever its holders or value change, until the signal aborts. */
  watch(
    lock: string,
    key: string,
    signal: AbortSignal,
    listener: (view: KeyView) => void,
  ): Promise<void>;
  revoke(request: RevokeRequest): Promise<readonly Revoked[]>;
  /** Ends a key's pause. False when it was not closed. */
  reopen(lock: string, key: string): Promise<boolean>;
  /** Takes a message that the peer transport has authenticated. */
  receive(message: unknown): void;
  /**
   * Ends waits and watches at once, and takes acquires from holders only. Attached holds are served
   * for up to `drainMs`, or as long as they were already promised, and are then cut off.
   */
  shutDown(drainMs: number): Promise<void>;
  stats(): LockStats;
}

export interface LockStats {
  readonly attachedHolds: number;
  readonly waiters: number;
  readonly cachedKeys: number;
}

/** Where a sidecar takes datagrams, and the secret that they must be sealed with. */
export interface Peer {
  readonly address: string;
  readonly secret: string;
}

/** The peer port. A message may be lost, repeated or late: it is only ever a shortcut. */
export interface Peers {
  /** Absent when this sidecar takes no datagrams. */
  readonly self: Peer | undefined;
  /** The message is plain JSON data of at most 16 KB. Never throws. */
  send(to: Peer, message: Item): void;
}
