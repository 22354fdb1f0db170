import type { ThrottleCause } from '../../core/errors.ts';
import { matches, type Filter, type StoreRequest } from './store-requests.ts';

/** Milliseconds, or until a promise settles. Clearing the fault ends the wait early. */
export type Wait = number | Promise<unknown>;

export type Fault =
  /** Never reaches the store. `conflict` strikes only writes. A throttle blames a hot partition by default. */
  | { readonly kind: 'throttle' | 'conflict'; readonly cause?: ThrottleCause }
  | {
      readonly kind: 'error';
      readonly type: string;
      readonly message?: string;
      readonly status?: number;
    }
  /** The connection is reset, before the store sees the request or after it has carried it out. */
  | { readonly kind: 'lose-request' | 'lose-reply' }
  /** Silence: no reply, and the store never sees it. Clearing the fault resets the connections. */
  | { readonly kind: 'partition' }
  /**
   * `delay` holds the request and `delay-reply` its reply. `late` resets the connection at once and
   * delivers the request after the wait. Without `wait`, they last until the fault is cleared.
   */
  | { readonly kind: 'delay' | 'delay-reply' | 'late'; readonly wait?: Wait }
  /** Shifts the `Date` header of the reply. */
  | { readonly kind: 'date'; readonly shiftMs: number };

export interface Aim {
  /** By default, every request. */
  readonly on?: Filter;
  /** Lets this many matching requests pass first. */
  readonly skip?: number;
  /** By default, until cleared. */
  readonly times?: number;
}

export class Injection {
  readonly fault: Fault;
  /** The requests that it has struck. */
  readonly hits: StoreRequest[] = [];
  /** Resolves with the first of them, on its arrival. */
  readonly struck: Promise<StoreRequest>;
  readonly #on: Filter;
  readonly #waits = new Set<() => void>();
  readonly #exchanges = new Set<Promise<void>>();
  #onStrike: (request: StoreRequest) => void = () => {};
  #skip: number;
  #times: number;
  #cleared = false;

  constructor({ on = {}, skip = 0, times = Infinity, ...fault }: Fault & Aim) {
    this.fault = fault;
    this.#on = on;
    this.#skip = skip;
    this.#times = times;
    this.struck = new Promise((resolve) => (this.#onStrike = resolve));
  }

  get spent(): boolean {
    return this.#times === 0 && this.#exchanges.size === 0;
  }

  /** Strikes no more, and lets go of what it holds. Resolves once the store has answered that. */
  async clear(): Promise<void> {
    this.#times = 0;
    this.#cleared = true;
    for (const end of this.#waits) end();
    await Promise.all(this.#exchanges);
  }

  strikes(request: StoreRequest): boolean {
    if (this.#times === 0 || (this.fault.kind === 'conflict' && !request.write)) return false;
    if (!matches(this.#on, request) || this.#skip-- > 0) return false;
    this.#times--;
    this.hits.push(request);
    this.#onStrike(request);
    return true;
  }

  track(exchange: Promise<void>): void {
    this.#exchanges.add(exchange);
    void exchange.then(() => this.#exchanges.delete(exchange));
  }

  wait(wait?: Wait): Promise<void> {
    return new Promise((resolve) => {
      if (this.#cleared) return resolve();
      const end = () => {
        clearTimeout(timer);
        this.#waits.delete(end);
        resolve();
      };
      const timer = typeof wait === 'number' ? setTimeout(end, wait) : undefined;
      if (typeof wait === 'object') wait.then(end, end);
      this.#waits.add(end);
    });
  }
}
