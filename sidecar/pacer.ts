// Smooths bursts. Sent all at once, thousands of requests would each take memory, queue for a
// socket, run past their deadline there, and be retried into the same queue, while the event loop
// had no time for the heartbeat. Waiting here costs almost nothing.
import { isPassing, StoreError } from '../core/errors.ts';
import type { Table } from '../core/table.ts';

/** As many as the store has sockets. */
export const MAX_REQUESTS = 128;

/** New calls wait at a lower mark, which leaves room for renewals and releases. */
const BUSY_REQUESTS = 96;

const STARTS_PER_LOOP = 32;

/** Polls alone can keep the store busy, so this many replies let one call start regardless. */
const REPLIES_PER_START = 8;

/** When no request has succeeded for this long, nobody is kept waiting to hear of it. */
const STALL_MS = 1500;

interface Waiting {
  resolve(): void;
  reject(error: StoreError): void;
}

export class Pacer {
  readonly #calls: (() => void)[] = [];
  readonly #unsent: Waiting[] = [];
  #requests = 0;
  #starts = 0;
  #repliesSinceStart = 0;
  #progressAt = 0;
  #scheduled = false;

  /** The same table, with a bound on the requests in flight. */
  limit(table: Table): Table {
    return {
      name: table.name,
      get: (key) => this.#send(() => table.get(key)),
      getMany: (keys) => this.#send(() => table.getMany(keys)),
      query: (query) => this.#send(() => table.query(query)),
      scan: (scan) => this.#send(() => table.scan(scan)),
      write: (write) => this.#send(() => table.write(write)),
      transact: (actions, token) => this.#send(() => table.transact(actions, token)),
    };
  }

  /** Gives nothing when a new call may start at once. Calls start in the order of their arrival. */
  turn(): Promise<void> | undefined {
    this.#schedule();
    if (this.#calls.length === 0 && this.#takeStart()) return undefined;
    return new Promise((resolve) => this.#calls.push(resolve));
  }

  #takeStart(): boolean {
    if (this.#starts >= STARTS_PER_LOOP) return false;
    const isBusy = this.#requests + this.#starts >= BUSY_REQUESTS;
    if (isBusy && this.#repliesSinceStart < REPLIES_PER_START && !this.#isStalled()) return false;
    this.#repliesSinceStart = 0;
    this.#starts++;
    return true;
  }

  #schedule(): void {
    if (this.#scheduled) return;
    this.#scheduled = true;
    setImmediate(() => {
      this.#scheduled = false;
      this.#starts = 0;
      while (this.#calls.length > 0 && this.#takeStart()) this.#calls.shift()?.();
      // Otherwise the store is busy, and the end of its next request looks again.
      if (this.#starts > 0) this.#schedule();
    });
  }

  #isStalled(): boolean {
    return performance.now() - this.#progressAt >= STALL_MS;
  }

  async #send<T>(request: () => Promise<T>): Promise<T> {
    if (this.#requests >= MAX_REQUESTS) {
      await new Promise<void>((resolve, reject) => this.#unsent.push({ resolve, reject }));
    } else if (this.#requests++ === 0) {
      this.#progressAt = performance.now();
    }
    try {
      const reply = await request();
      this.#progressAt = performance.now();
      this.#repliesSinceStart++;
      return reply;
    } catch (error) {
      if (isPassing(error) && this.#isStalled()) this.#failUnsent(error);
      throw error;
    } finally {
      // The place passes straight to the next in line.
      const next = this.#unsent.shift();
      if (next) next.resolve();
      else this.#requests--;
      if (this.#calls.length > 0) this.#schedule();
    }
  }

  /** Whatever became of the request that failed, these are known to have changed nothing. */
  #failUnsent(cause: StoreError): void {
    const fault = cause.fault === 'ambiguous' ? 'unreachable' : cause.fault;
    const error = new StoreError(fault, cause.message, { cause });
    for (const { reject } of this.#unsent.splice(0)) reject(error);
  }
}
