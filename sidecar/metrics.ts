// Every metric of the sidecar. No label holds a key, an owner or an undeclared name, so callers
// cannot add series.
import { Counter, Gauge, Histogram, Registry } from 'prom-client';
import type { AddResult } from '../core/counters/api.ts';
import type { ErrorCode } from '../core/errors.ts';
import type { AcquireOutcome, EndReason, LockStats } from '../core/locks/api.ts';
import type { RequestReport } from '../store/connect.ts';
import { POOLS, type Pool } from './dispatch/admission.ts';
import type { DatagramOutcome } from './peers/port.ts';

/** Locks and Counters beyond this many share one name, which no manifest can have. */
export const MAX_NAMES = 100;
const OTHER = '(other)';

const REQUEST_SECONDS = [0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10];
const SPAN_SECONDS = [0.005, 0.01, 0.025, 0.1, 0.25, 1, 2.5, 10, 30, 120, 600, 3600];
const GAPS = [0, 1, 2, 5, 10, 100, 1000];

export type HoldEnd = EndReason | 'lost';

export interface Readings {
  ready(): boolean;
  open(pool: Pool): number;
  locks(): LockStats;
}

export class Metrics {
  readonly registry = new Registry();
  readonly #names = new Set<string>();

  readonly #calls = this.#counter('calls_total', 'Calls that ended', ['method', 'code']);
  readonly #callSeconds = this.#histogram(
    'call_seconds',
    'Duration of unary calls that do not wait in line',
    ['method'],
    REQUEST_SECONDS,
  );
  readonly #acquires = this.#counter('acquires_total', 'Answers to acquires', ['lock', 'status']);
  readonly #waitSeconds = this.#histogram(
    'wait_seconds',
    'Time from an acquire to its grant',
    ['lock'],
    SPAN_SECONDS,
  );
  readonly #holdSeconds = this.#histogram(
    'hold_seconds',
    'Time from a grant to the end of its hold',
    ['lock'],
    SPAN_SECONDS,
  );
  readonly #holdsEnded = this.#counter('holds_ended_total', 'Holds that ended', ['lock', 'reason']);
  readonly #adds = this.#counter('adds_total', 'Answers to quota adds and resizes', [
    'counter',
    'status',
  ]);
  readonly #nearLimit = this.#counter('near_limit_total', 'Answers that said nearLimit', [
    'counter',
  ]);
  readonly #overLimit = this.#counter('over_limit_total', 'What Observe admitted past a limit', [
    'counter',
  ]);
  readonly #countGap = this.#histogram(
    'count_gap',
    "Distance between a key's best-effort and eventual counts, whenever both are read",
    ['counter'],
    GAPS,
  );
  readonly #storeRequests = this.#counter('store_requests_total', 'Requests to DynamoDB', [
    'table',
    'operation',
    'outcome',
  ]);
  readonly #storeSeconds = this.#histogram(
    'store_request_seconds',
    'Duration of requests to DynamoDB',
    ['table', 'operation'],
    REQUEST_SECONDS,
  );
  readonly #capacity = this.#counter(
    'store_capacity_units_total',
    'Consumed capacity, as DynamoDB reports it',
    ['table', 'operation'],
  );
  readonly #datagrams = this.#counter('peer_datagrams_total', 'Peer datagrams', ['outcome']);

  constructor() {
    for (const outcome of ['sent', 'received']) this.#datagrams.inc({ outcome }, 0);
  }

  /** Adds the gauges, which are read at each scrape. */
  watch({ ready, open, locks }: Readings): void {
    this.#gauge('tallylock_ready', 'Whether /readyz answers 200', () => Number(ready()));
    this.#gauge('tallylock_attached_holds', 'Holds kept by streams', () => locks().attachedHolds);
    this.#gauge('tallylock_waiters', 'Calls waiting in line', () => locks().waiters);
    this.#gauge('tallylock_cached_keys', 'Lock keys in memory', () => locks().cachedKeys);
    this.#gauge('process_resident_memory_bytes', 'Resident memory', process.memoryUsage.rss);
    const openCalls = new Gauge({
      name: 'tallylock_open_calls',
      help: 'Calls that are open, by the budget that they count against',
      labelNames: ['pool'],
      registers: [this.registry],
      collect: () => POOLS.forEach((pool) => openCalls.set({ pool }, open(pool))),
    });
  }

  callEnded(method: string, code: ErrorCode | 'ok', pool: Pool | undefined, ms: number): void {
    this.#calls.inc({ method, code });
    if (pool && pool !== 'streams') this.#callSeconds.observe({ method }, ms / 1000);
  }

  acquired(name: string, status: AcquireOutcome['status'], waitedMs: number): void {
    const lock = this.#bounded(name);
    this.#acquires.inc({ lock, status });
    if (status !== 'granted') return;
    this.#waitSeconds.observe({ lock }, waitedMs / 1000);
    // A series that starts at 1 shows no increase, and the first loss would raise no alert.
    for (const reason of ['expired', 'lost']) this.#holdsEnded.inc({ lock, reason }, 0);
  }

  holdEnded(name: string, heldMs: number, reason: HoldEnd): void {
    const lock = this.#bounded(name);
    this.#holdsEnded.inc({ lock, reason });
    this.#holdSeconds.observe({ lock }, heldMs / 1000);
  }

  /** A timed hold granted elsewhere. Only the caller vouches for its name, so it adds no series. */
  foreignHoldEnded(name: string, reason: HoldEnd): void {
    this.#holdsEnded.inc({ lock: this.#names.has(name) ? name : OTHER, reason });
  }

  added(name: string, status: string): void {
    this.#adds.inc({ counter: this.#bounded(name), status });
  }

  /** A series starts at 0 with a Counter's first answer, so that its first warning is an increase. */
  limitSeen(
    name: string,
    { nearLimit, overLimit }: Pick<AddResult, 'nearLimit' | 'overLimit'>,
  ): void {
    const counter = this.#bounded(name);
    this.#nearLimit.inc({ counter }, nearLimit ? 1 : 0);
    this.#overLimit.inc({ counter }, overLimit ? 1 : 0);
  }

  gapSeen(name: string, gap: number): void {
    this.#countGap.observe({ counter: this.#bounded(name) }, Math.abs(gap));
  }

  storeRequest({ table, operation, outcome, latencyMs, capacityUnits }: RequestReport): void {
    this.#storeRequests.inc({ table, operation, outcome });
    this.#storeSeconds.observe({ table, operation }, latencyMs / 1000);
    this.#capacity.inc({ table, operation }, capacityUnits);
  }

  datagram(outcome: DatagramOutcome): void {
    this.#datagrams.inc({ outcome });
  }

  #bounded(name: string): string {
    if (this.#names.size < MAX_NAMES) this.#names.add(name);
    return this.#names.has(name) ? name : OTHER;
  }

  #counter<L extends string>(name: string, help: string, labelNames: L[]): Counter<L> {
    return new Counter({ name: `tallylock_${name}`, help, labelNames, registers: [this.registry] });
  }

  #histogram<L extends string>(
    name: string,
    help: string,
    labelNames: L[],
    buckets: number[],
  ): Histogram<L> {
    const registers = [this.registry];
    return new Histogram({ name: `tallylock_${name}`, help, labelNames, buckets, registers });
  }

  #gauge(name: string, help: string, read: () => number): void {
    const registers = [this.registry];
    const gauge: Gauge = new Gauge({ name, help, registers, collect: () => gauge.set(read()) });
  }
}
