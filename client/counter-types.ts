// What the counter calls take and return. Durations are milliseconds.
import type { CallOptions } from './types.ts';

export interface AddOptions extends CallOptions {
  /** Defaults to 1. */
  readonly amount?: number;
  /** Makes the entry a reservation, which lapses after this long unless it is confirmed. */
  readonly ttlMs?: number;
}

export interface RemoveOptions extends CallOptions {
  /** Leaves the entry alone unless it is an unconfirmed reservation. */
  readonly reservationOnly?: boolean;
}

export interface Admission {
  readonly admitted: boolean;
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
