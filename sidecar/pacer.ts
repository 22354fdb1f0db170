// Smooths a burst of calls. Started all at once, thousands would each build a request, queue for a
// socket, run past the request's deadline there, and retry into the same queue, while the event
// loop had no time for the heartbeat. Waiting here costs almost nothing.
import type { Table } from '../core/table.ts';

/** Fewer than the store has sockets, which leaves some for renewals and releases. */
const MAX_STORE_REQUESTS = 96;

const STARTS_PER_LOOP = 32;

/** Polls alone can keep the store full, so this many replies let one call start regardless. */
const REPLIES_PER_START = 8;

/** When no request has succeeded for this long, calls go ahead to hear the store's own error. */
const STALL_MS = 2000;

export class Pacer {
  readonly #queue: (() => void)[] = [];
  #requests = 0;
  #starts = 0;
  #repliesSinceStart = 0;
  #progressAt = 0;
  #scheduled = false;

  /** The same table, with its requests counted. */
  watch(table: Table): Table {
    return {
      name: table.name,
      get: (key) => this.#count(table.get(key)),
      getMany: (keys) => this.#count(table.getMany(keys)),
      query: (query) => this.#count(table.query(query)),
      scan: (scan) => this.#count(table.scan(scan)),
      write: (write) => this.#count(table.write(write)),
      transact: (actions, token) => this.#count(table.transact(actions, token)),
    };
  }

  /** Gives nothing when the call may start at once. Calls start in the order of their arrival. */
  turn(): Promise<void> | undefined {
    this.#schedule();
    if (this.#queue.length > 0 || !this.#take()) {
      return new Promise((resolve) => this.#queue.push(resolve));
    }
    return undefined;
  }

  #take(): boolean {
    if (this.#starts >= STARTS_PER_LOOP) return false;
    const isFull = this.#requests + this.#starts >= MAX_STORE_REQUESTS;
    const isDue = this.#repliesSinceStart >= REPLIES_PER_START;
    if (isFull && !isDue && performance.now() - this.#progressAt < STALL_MS) return false;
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
      while (this.#queue.length > 0 && this.#take()) this.#queue.shift()?.();
      // Otherwise the store is full, and the end of its next request looks again.
      if (this.#starts > 0) this.#schedule();
    });
  }

  async #count<T>(request: Promise<T>): Promise<T> {
    if (this.#requests++ === 0) this.#progressAt = performance.now();
    try {
      const reply = await request;
      this.#progressAt = performance.now();
      this.#repliesSinceStart++;
      return reply;
    } finally {
      this.#requests--;
      if (this.#queue.length > 0) this.#schedule();
    }
  }
}
