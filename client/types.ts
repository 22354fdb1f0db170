// What the client takes and returns. Durations are milliseconds.

export type Keys = string | readonly string[];

export type Mode = 'exclusive' | 'shared';

/** An intent mode marks the ancestors of a hierarchical key that is held. */
export type HeldMode = Mode | 'intent-exclusive' | 'intent-shared';

/** `expired`: nobody came between. `lost`: somebody may have, so roll back. */
export type ReleaseStatus = 'released' | 'expired' | 'lost';

export type LossReason =
  | 'expired'
  | 'max-hold'
  | 'revoked'
  | 'released'
  | 'shutdown'
  | 'disconnected'
  | 'superseded'
  | 'outer';

export interface CallOptions {
  /** Cancels the call, which then rejects with the signal's reason. */
  readonly signal?: AbortSignal;
}

export interface LockOptions extends CallOptions {
  /** How long to wait in line: 0 for a single try, `Infinity` for ever. Defaults to 30 s. */
  readonly waitMs?: number;
  /** Defaults to exclusive. */
  readonly mode?: Mode;
  /** Defaults to `currentOwner()`, and without one to a fresh owner. */
  readonly owner?: string;
  /** The id of the hold that this one runs within. Inside `withLock`, that hold's by default. */
  readonly within?: string;
  /** False makes this hold an ownership of its own, which others of its owner must wait for. */
  readonly reentrant?: boolean;
  /** How many of a semaphore's permits to take. Defaults to 1. */
  readonly permits?: number;
  /** One of the Lock's `groupPermits`. */
  readonly group?: string;
  /** From 0 to 100. Higher moves ahead in line. */
  readonly priority?: number;
  /** Lets another call or process repeat this one, and get the same hold. */
  readonly requestId?: string;
}

export interface AcquireOptions extends LockOptions {
  /** Defaults to the Lock's `ttl`. */
  readonly ttlMs?: number;
}

export interface ReleaseOptions {
  /** Keeps the keys closed this long, in place of the Lock's `minInterval`. 0 leaves them open. */
  readonly closedForMs?: number;
  /** The work never started, so the keys are left as the hold found them. */
  readonly unused?: boolean;
}

/** How the previous ownership of a key ended, when that was not by a release. */
export interface UncleanEnd {
  readonly reason: 'expired' | 'revoked';
  readonly owner: string;
  readonly fencingToken: number;
}

export interface Grant {
  readonly key: string;
  /** Larger than that of any earlier ownership of this key. */
  readonly fencingToken: number;
  /** How many holds the owner has on this key, this one included. */
  readonly depth: number;
  /** Exclusive in place of shared when the key needs repair after an unclean end. */
  readonly mode: HeldMode;
  readonly version: number;
  readonly value?: string;
  readonly unclean?: UncleanEnd;
}

/** An owner's place on a key, granted or waited for. */
export interface Claim {
  readonly owner: string;
  readonly mode: HeldMode;
  readonly permits: number;
  readonly group?: string;
  readonly ageMs: number;
}

export interface Holder extends Claim {
  readonly fencingToken: number;
  readonly depth: number;
  readonly pods: readonly string[];
  readonly attached: boolean;
  readonly validForMs: number;
  /** It has lapsed, and nobody has taken the key since. */
  readonly expired: boolean;
}

export interface Waiter extends Claim {
  readonly priority: number;
  readonly pod: string;
}

export interface KeyName {
  readonly lock: string;
  readonly key: string;
}

/** `owner` waits for the key, and `blockedBy` stands in its way. */
export interface CycleStep extends KeyName {
  readonly owner: string;
  readonly blockedBy: string;
}

export interface KeyState extends KeyName {
  readonly holders: readonly Holder[];
  /** In the order in which they will be served. */
  readonly waiters: readonly Waiter[];
  readonly version: number;
  readonly value?: string;
  readonly unclean?: UncleanEnd;
  /** What is left of `minInterval`, `lockDelay` or a release's `closedForMs`. */
  readonly closedForMs: number;
}

export interface Ownership extends KeyName {
  readonly fencingToken: number;
}

export interface RevokedOwnership extends Ownership {
  readonly owner: string;
}

export interface Validity {
  readonly held: boolean;
  readonly validForMs: number;
}

/** Fits the `TransactItems` of a `TransactWriteItemsCommand` from `@aws-sdk/client-dynamodb`. */
export interface GuardItem {
  readonly ConditionCheck: {
    readonly TableName: string;
    readonly Key: Record<string, { S: string }>;
    readonly ConditionExpression: string;
    readonly ExpressionAttributeNames?: Record<string, string>;
    readonly ExpressionAttributeValues?: Record<string, { S: string } | { N: string }>;
  };
}
