// What the counter calls take and return. Durations are milliseconds.
import type { CallOptions } from './types.ts';

export interface AddOptions extends CallOptions {
  /** Defaults to 1. */
  readonly amount?: number;
  /** Makes the entry a reservation, which lapses after this long unless it is confirmed. */
  readonly ttlMs?: number;
  /** With `ttlMs`: names this call's share in a reservation that several calls on one id make. */
  readonly requestId?: string;
}

export type QuotaOptions = Omit<AddOptions, 'requestId'>;

export interface RemoveOptions extends CallOptions {
  /** Leaves the entry alone unless it is an unconfirmed reservation. */
  readonly reservationOnly?: boolean;
  /** With `reservationOnly`: gives back only the share of the `add` that had this id. */
  readonly requestId?: string;
}

export interface ConfirmOptions extends CallOptions {
  /** What was really used, in place of the amount reserved. 0 gives all of it back. */
  readonly amount?: number;
}

export interface PeriodOptions extends CallOptions {
  /** For a Counter with a period: any time in the one to read. Defaults to now. */
  readonly at?: Date;
}

/** One of the adds of `addAll`. */
export interface Addition extends Omit<AddOptions, 'signal'> {
  readonly counter: string;
  readonly key: string;
  readonly id: string;
}

/** One of the two. With neither, the key returns to its Counter's limit. */
export interface LimitOptions extends CallOptions {
  readonly plan?: string;
  /** For an adjustable Counter. */
  readonly limit?: number;
}

export interface Admission {
  readonly admitted: boolean;
  /**
   * Whether this call made the entry, as against finding it there. Absent where that is not known:
   * the call had to be sent again, or the sidecar is of version 0.1.0.
   */
  readonly created?: boolean;
  readonly used: number;
  /** Absent means unlimited. */
  readonly limit?: number;
  /** Set if the Counter has `warnAt`: whether the key has used that share of its limit. */
  readonly nearLimit?: boolean;
  /** Set under `Observe`: whether the limit would have refused the call. */
  readonly overLimit?: boolean;
  /** Set if the Counter has a period: how long until the key starts from zero. */
  readonly resetsInMs?: number;
}

export interface JointAdmission {
  /** If false, nothing was added. */
  readonly admitted: boolean;
  /** In the order of the adds. In a refused call, `admitted` says which of them would have fitted. */
  readonly results: readonly Admission[];
}

export interface KeyLimit {
  /** Absent means unlimited. */
  readonly limit?: number;
  /** The plan that `setLimit` put the key on. */
  readonly plan?: string;
  /** Set with `plan`: whether the Counter has ceased to declare it. */
  readonly planRemoved?: boolean;
}

export interface KeyUsage extends KeyLimit {
  readonly key: string;
  readonly used: number;
}

export interface Usage extends KeyLimit {
  /** A quota's larger count, a tally's total, or the last number that a sequence gave. */
  readonly used: number;
  readonly bestEffort: number;
  readonly eventual: number;
  /** Set if the Counter has a period: how long until the one that was read ends. */
  readonly resetsInMs?: number;
}

export interface Entry {
  readonly id: string;
  readonly amount: number;
  /** Set while the entry is a reservation. */
  readonly lapsesInMs?: number;
}
