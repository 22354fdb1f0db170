// A definition is what a Lock or Counter manifest becomes once it is checked and defaulted.

export interface LockDefinition {
  readonly kind: 'Lock';
  readonly name: string;
  readonly ttlMs: number;
  /** 0 means no limit. */
  readonly maxHoldMs: number;
  readonly reentrant: boolean;
  readonly extendOnReentry: boolean;
  readonly permits: number;
  readonly groupPermits: ReadonlyMap<string, number>;
  readonly hierarchical: boolean;
  readonly minIntervalMs: number;
  /** Absent: `minInterval` counts from the end of an ownership. */
  readonly intervalFrom?: 'Start';
  readonly lockDelayMs: number;
}

export type PeriodUnit = 'Hour' | 'Day' | 'Week' | 'Month';

export interface CounterDefinition {
  readonly kind: 'Counter';
  readonly name: string;
  readonly type: 'Quota' | 'Tally' | 'Sequence';
  /** Absent means unlimited. */
  readonly limit?: number;
  readonly overrides: ReadonlyMap<string, number>;
  readonly enforcement: 'Hybrid' | 'Strict' | 'Observe';
  /** Absent means that a Tally grows with load. */
  readonly shards?: number;
  // The rest are absent at their defaults, which keeps the stored text that of format 1.
  readonly plans?: ReadonlyMap<string, number>;
  readonly adjustable?: boolean;
  readonly period?: PeriodUnit;
  /** Absent means UTC. */
  readonly timeZone?: string;
  /** In percent of the limit. */
  readonly warnAt?: number;
  /** A Sequence's first number. Absent means 1. */
  readonly start?: number;
}

export type Definition = LockDefinition | CounterDefinition;

/** The definitions of one store. An undeclared name fails with `not_found`. */
export interface Catalog {
  lock(name: string): Promise<LockDefinition>;
  /** The Lock as last read, without a request. A catalog that never changes needs none. */
  knownLock?(name: string): LockDefinition | undefined;
  counter(name: string): Promise<CounterDefinition>;
  /** Resolves once the catalog has all that was saved before this call. One that never lags has none. */
  refresh?(): Promise<void>;
}

export const LOCK_DEFAULTS: Omit<LockDefinition, 'name'> = {
  kind: 'Lock',
  ttlMs: 30_000,
  maxHoldMs: 3_600_000,
  reentrant: true,
  extendOnReentry: true,
  permits: 1,
  groupPermits: new Map(),
  hierarchical: false,
  minIntervalMs: 0,
  lockDelayMs: 0,
};
