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
}

export interface Usage {
  /** A quota's larger count, a tally's total, or the last number that a sequence gave. */
  readonly used: number;
  readonly bestEffort: number;
  readonly eventual: number;
  /** Absent means unlimited. */
  readonly limit?: number;
}

export interface Entry {
  readonly id: string;
  readonly amount: number;
  /** Set while the entry is a reservation. */
  readonly lapsesInMs?: number;
}
