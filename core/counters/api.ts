// The counter calls and their answers. Counts are 64-bit, so they are bigints throughout.
import type { Catalog } from '../definitions/types.ts';
import type { Runtime } from '../runtime.ts';
import type { StoreClock } from '../store-clock.ts';
import type { Table } from '../table.ts';

/** All that the stream consumer, the sweep and the audit need. They read no definitions. */
export interface CounterPorts {
  readonly runtime: Runtime;
  readonly table: Table;
  readonly storeClock: StoreClock;
}

export interface CounterOptions extends CounterPorts {
  readonly catalog: Catalog;
  readonly observer?: CounterObserver;
}

export interface CounterObserver {
  /** A key's two counts were read, and stood this far apart. */
  gapSeen(counter: string, gap: number): void;
}

export interface CounterKey {
  readonly counter: string;
  readonly key: string;
}

export interface EntryKey extends CounterKey {
  readonly id: string;
}

export interface AddRequest extends EntryKey {
  /** Defaults to 1. */
  readonly amount?: bigint;
  /**
   * Makes a new entry a reservation, or takes a share in the one that is there. An add without it
   * confirms a reservation of the same id.
   */
  readonly ttlMs?: number;
  /** With `ttlMs`: names this call's share. */
  readonly requestId?: string;
}

export interface AddResult {
  readonly status: 'admitted' | 'limit-reached';
  /** Whether this call made the entry, as against finding it there. */
  readonly created: boolean;
  readonly used: bigint;
  /** Absent means unlimited. */
  readonly limit?: bigint;
  /** Set if the Counter has `warnAt`. */
  readonly nearLimit?: boolean;
  /** Set under `Observe`: whether the limit would have refused the call. */
  readonly overLimit?: boolean;
  /** Set if the Counter has a period. */
  readonly resetsInMs?: number;
}

export interface AddAllResult {
  readonly status: AddResult['status'];
  /** In the order of the adds. Those of a refused call say which of them do not fit. */
  readonly results: readonly AddResult[];
}

export interface ResizeRequest extends EntryKey {
  readonly amount: bigint;
}

export interface ConfirmRequest extends EntryKey {
  /** The final amount. 0 gives the whole reservation back. */
  readonly amount?: bigint;
}

/** `limit-reached`: the final amount does not fit, and the reservation stays as it was. */
export type ConfirmResult = 'confirmed' | 'lapsed' | 'limit-reached';

/** With neither `plan` nor `limit`, the key returns to its Counter's limit. */
export interface SetLimitRequest extends CounterKey {
  readonly plan?: string;
  readonly limit?: bigint;
}

export interface RemoveRequest extends EntryKey {
  /** Leaves the entry alone unless it is an unconfirmed reservation. */
  readonly reservationOnly?: boolean;
  /** With `reservationOnly`: the share to give back. The entry goes with its last share. */
  readonly requestId?: string;
}

export interface Terms {
  /** Absent means unlimited. */
  readonly limit?: bigint;
  readonly plan?: string;
  /** The Counter does not declare that plan any more. */
  readonly planRemoved?: boolean;
}

export interface InPeriod {
  /** Any time in the period to read, in milliseconds since the epoch. Defaults to now. */
  readonly at?: number;
}

export interface Usage extends Terms {
  /** A quota's larger count, a tally's total, or the last number that a sequence gave. */
  readonly used: bigint;
  readonly bestEffort: bigint;
  readonly eventual: bigint;
  readonly resetsInMs?: number;
}

export interface Paging {
  readonly pageSize?: number;
  readonly pageToken?: string;
}

export interface ListRequest extends CounterKey, InPeriod, Paging {}

export interface ListKeysRequest extends InPeriod, Paging {
  readonly counter: string;
}

export interface KeyUsage extends Terms {
  readonly key: string;
  readonly used: bigint;
}

export interface ListKeysResult {
  /** In their order. May be empty although more follows. */
  readonly keys: readonly KeyUsage[];
  /** Empty on the last page. */
  readonly nextPageToken: string;
}

export interface ListedEntry {
  readonly id: string;
  readonly amount: bigint;
  /** Set while the entry is a reservation. */
  readonly lapsesInMs?: number;
}

export interface ListResult {
  /** In the order of their ids. May be empty although more follows. */
  readonly entries: readonly ListedEntry[];
  /** Empty on the last page. */
  readonly nextPageToken: string;
}

export interface Block {
  readonly first: bigint;
  readonly last: bigint;
}

/**
 * Every call checks its own input, and fails with a `TallylockError`. A cancelled call finishes
 * the change that it has begun, and begins no other.
 */
export interface Counters {
  add(request: AddRequest, signal?: AbortSignal): Promise<AddResult>;
  /** True for the one call that removed the entry. */
  remove(request: RemoveRequest, signal?: AbortSignal): Promise<boolean>;
  confirm(request: ConfirmRequest, signal?: AbortSignal): Promise<ConfirmResult>;
  resize(request: ResizeRequest, signal?: AbortSignal): Promise<AddResult>;
  addAll(adds: readonly AddRequest[], signal?: AbortSignal): Promise<AddAllResult>;
  setLimit(request: SetLimitRequest): Promise<Usage>;
  get(request: CounterKey & InPeriod): Promise<Usage>;
  listKeys(request: ListKeysRequest): Promise<ListKeysResult>;
  list(request: ListRequest): Promise<ListResult>;
  increment(request: CounterKey & { readonly amount?: bigint }): Promise<void>;
  next(request: CounterKey & { readonly count?: bigint }): Promise<Block>;
}

/** Sweeping this often makes a quiet key's counts agree within a minute, even with no stream. */
export const SWEEP_INTERVAL_MS = 10_000;

/** Lambda gathers a shard's records for this long, so that a hot key's entries share transactions. */
export const STREAM_WINDOW_MS = 1_000;

export interface SweepOptions {
  /** Also takes the entries so new that the stream would normally be left to deliver them. */
  readonly eager?: boolean;
  /** The sweep starts no new work after this long. Defaults to 20 s. */
  readonly budgetMs?: number;
  readonly signal?: AbortSignal;
}

export interface SweepReport {
  /** Entries found that the stream should have finished by now, and lapsed reservations. */
  readonly backlog: number;
  /** How long the oldest of them had been due. */
  readonly oldestMs: number;
  readonly finished: number;
  /** Keys whose best-effort count was put right. */
  readonly healed: number;
  /** Entries and keys that could not be finished. Each is logged with its cause. */
  readonly failed: number;
  /** False when the budget or the signal cut the sweep short. */
  readonly complete: boolean;
}
