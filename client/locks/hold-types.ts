// A hold as its holder sees it. These are interfaces, so that an app's tests can fake them.
import type { LockLostError } from '../errors.ts';
import type { Grant, GuardItem, ReleaseOptions, ReleaseStatus } from '../types.ts';

/** Disposing of it releases it, and throws `LockLostError` if it did not last. */
export interface Hold extends AsyncDisposable {
  /** Names the hold to any sidecar of the store. */
  readonly id: string;
  readonly lock: string;
  readonly keys: readonly string[];
  readonly owner: string;
  /** One per key, in the order of the keys. */
  readonly grants: readonly [Grant, ...Grant[]];
  /** The address of the sidecar that granted it. */
  readonly address: string;
  /** The first key's token. */
  readonly fencingToken: number;
  /** The first key's value, as it was at the grant. */
  readonly value: string | undefined;
  /** Aborts when the hold is lost, with a `LockLostError` as its reason. */
  readonly signal: AbortSignal;
  /** The end of the validity last promised, on the clock of `performance.now()`. */
  readonly validUntil: number;
  /** 0 once the hold is lost or released. Unlike `signal`, it is current in synchronous code. */
  readonly validForMs: number;
  readonly loss: LockLostError | undefined;
  /** Whether `release` has been called. */
  readonly released: boolean;

  /** Runs `work` within this hold: the locks that it takes have the same owner. */
  run<T>(work: (hold: this) => T): T;
  /** The value that `release` leaves on the keys. The end of a scope drops it on loss. */
  setValue(value: string): void;
  /** Takes back `setValue`. */
  clearValue(): void;
  /** How long the release keeps the keys closed, in place of `minInterval`. 0 leaves them open. */
  setClosedFor(ms: number): void;
  /** Stores a value on the keys now, and keeps the hold. Throws `LockLostError` if that has ended. */
  publish(value: string): Promise<void>;
  /** Conditions that make the caller's own DynamoDB transaction fail once the hold is superseded. */
  guard(): Promise<GuardItem[]>;
  /** Ends the hold, and tells whether it had lasted. A second call gives the same answer. */
  release(value?: string, options?: ReleaseOptions): Promise<ReleaseStatus>;
}

/** Valid for its TTL, whatever happens to this process or its sidecar. Nothing renews it for you. */
export interface TimedHold extends Hold {
  /** Makes the hold valid for `ttlMs` from now, or throws `LockLostError`. */
  renew(ttlMs?: number): Promise<void>;
}
