// Smooths bursts. Sent all at once, thousands of requests would each take memory, queue for a
// socket, run past their deadline there, and be retried into the same queue, while the event loop
// had no time for the heartbeat. Waiting here costs almost nothing. Keys take turns, and one whose
// requests hang keeps only its own callers waiting.
import { isPassing, StoreError } from '../../core/errors.ts';
import type { Table } from '../../core/table.ts';
import { subjectOfItem, type Subject } from './subjects.ts';
import { Turns } from './turns.ts';

/** As many as the store has sockets. A key may use as many as are still free: half at most. */
export const MAX_REQUESTS = 128;

/** New calls wait at lower marks, which leave room for renewals and releases. */
const BUSY_REQUESTS = 96;
const BUSY_REQUESTS_OF_KEY = BUSY_REQUESTS / 2;

/** No key's requests count for more than this towards `BUSY_REQUESTS`. */
const MAX_LOAD_OF_KEY = 8;

const STARTS_PER_LOOP = 32;

/** Polls alone can keep the store busy, so this many replies let one call start regardless. */
const REPLIES_PER_START = 8;

/** When no request has succeeded for this long, nobody is kept waiting to hear of it. */
const STALL_MS = 1500;

/** Of one key, or of the whole sidecar. */
interface Traffic {
  requests: number;
  progressAt: number;
}

interface Unsent {
  resolve(traffic: Traffic): void;
  reject(error: StoreError): void;
}

const isStalled = ({ progressAt }: Traffic): boolean => performance.now() - progressAt >= STALL_MS;

export class Pacer {
  readonly #calls = new Turns<() => void>();
  readonly #unsent = new Turns<Unsent>();
  readonly #all: Traffic = { requests: 0, progressAt: 0 };
  /** The keys with requests in flight. */
  readonly #traffic = new Map<Subject, Traffic>();
  #load = 0;
  #starts = 0;
  #repliesSinceStart = 0;
  #scheduled = false;

  /** The same table, with a bound on the requests in flight. */
  limit(table: Table): Table {
    return {
      name: table.name,
      get: (key, consistency) => this.#send(key.pk, () => table.get(key, consistency)),
      getMany: (keys) => this.#send(keys[0]?.pk, () => table.getMany(keys)),
      query: (query) => this.#send(query.pk, () => table.query(query)),
      scan: (scan) => this.#send(scan.pkPrefix, () => table.scan(scan)),
      write: (write) => this.#send(write.key.pk, () => table.write(write)),
      transact: (actions, token) =>
        this.#send(actions[0]?.key.pk, () => table.transact(actions, token)),
    };
  }

  /** Gives nothing when a new call may start at once. A key's calls start in order of arrival. */
  turn(subject: Subject = ''): Promise<void> | undefined {
    this.#schedule();
    if (this.#calls.isEmpty && this.#mayStart() && this.#mayStartOn(subject)) return this.#start();
    return new Promise((resolve) => this.#calls.add(subject, resolve));
  }

  #mayStart(): boolean {
    if (this.#starts >= STARTS_PER_LOOP) return false;
    const isBusy = this.#load + this.#starts >= BUSY_REQUESTS;
    return !isBusy || this.#repliesSinceStart >= REPLIES_PER_START || isStalled(this.#all);
  }

  readonly #mayStartOn = (subject: Subject): boolean => {
    const traffic = this.#traffic.get(subject);
    if (!traffic || isStalled(traffic)) return true;
    return traffic.requests < BUSY_REQUESTS_OF_KEY && !this.#unsent.has(subject);
  };

  #start(): undefined {
    this.#repliesSinceStart = 0;
    this.#starts++;
  }

  #schedule(): void {
    if (this.#scheduled) return;
    this.#scheduled = true;
    setImmediate(() => {
      this.#scheduled = false;
      this.#starts = 0;
      for (let next; this.#mayStart() && (next = this.#calls.take(this.#mayStartOn));) {
        this.#start();
        next.waiting();
      }
      // Otherwise the store is busy, and the end of its next request looks again.
      if (this.#starts > 0) this.#schedule();
    });
  }

  async #send<T>(pk: string | undefined, request: () => Promise<T>): Promise<T> {
    const subject = subjectOfItem(pk ?? '');
    const traffic =
      this.#maySend(subject) && !this.#unsent.has(subject)
        ? this.#occupy(subject)
        : await new Promise<Traffic>((resolve, reject) => {
            this.#unsent.add(subject, { resolve, reject });
          });
    try {
      const reply = await request();
      traffic.progressAt = this.#all.progressAt = performance.now();
      this.#repliesSinceStart++;
      return reply;
    } catch (error) {
      if (isPassing(error) && isStalled(traffic)) {
        const everyKey = this.#all.requests >= MAX_REQUESTS && isStalled(this.#all);
        fail(this.#unsent.remove(everyKey ? undefined : subject), error);
      }
      throw error;
    } finally {
      this.#vacate(subject, traffic);
    }
  }

  readonly #maySend = (subject: Subject): boolean =>
    (this.#traffic.get(subject)?.requests ?? 0) < MAX_REQUESTS - this.#all.requests;

  #occupy(subject: Subject): Traffic {
    const traffic = this.#traffic.get(subject) ?? { requests: 0, progressAt: performance.now() };
    this.#traffic.set(subject, traffic);
    if (this.#all.requests++ === 0) this.#all.progressAt = traffic.progressAt;
    if (++traffic.requests <= MAX_LOAD_OF_KEY) this.#load++;
    return traffic;
  }

  #vacate(subject: Subject, traffic: Traffic): void {
    this.#all.requests--;
    if (traffic.requests-- <= MAX_LOAD_OF_KEY) this.#load--;
    if (traffic.requests === 0) this.#traffic.delete(subject);
    for (
      let next;
      this.#all.requests < MAX_REQUESTS && (next = this.#unsent.take(this.#maySend));
    ) {
      next.waiting.resolve(this.#occupy(next.subject));
    }
    if (!this.#calls.isEmpty) this.#schedule();
  }
}

/** Whatever became of the request that failed, these are known to have changed nothing. */
function fail(unsent: readonly Unsent[], cause: StoreError): void {
  const fault = cause.fault === 'ambiguous' ? 'unreachable' : cause.fault;
  const error = new StoreError(fault, cause.message, { cause, throttledBy: cause.throttledBy });
  for (const { reject } of unsent) reject(error);
}
