// Whether the sidecar can serve. The catalog's poll doubles as the probe of the store.
import type { PollingCatalog } from '../core/definitions/catalog.ts';
import type { Store } from '../store/connect.ts';

const REPORT_EVERY_MS = 500;

export class Readiness {
  readonly #store: Store;
  readonly #catalog: PollingCatalog;
  #shuttingDown = false;
  #syncing: Promise<void> | undefined;
  #report: (() => void) | undefined;
  #timer: NodeJS.Timeout | undefined;

  constructor(store: Store, catalog: PollingCatalog) {
    this.#store = store;
    this.#catalog = catalog;
  }

  /** Why the sidecar is not ready, if it is not. */
  problem(): string | undefined {
    if (this.#shuttingDown) return 'shutting down';
    const { failure, loaded } = this.#catalog;
    if (failure instanceof Error) return failure.message;
    if (loaded && this.#store.storeClock.known) return undefined;
    return `waiting for the first replies from table ${this.#store.locks.name}`;
  }

  /** Never fails: the catalog logs the cause, and each call is told it. */
  async firstContact(): Promise<void> {
    await Promise.allSettled([this.#catalog.refresh(), this.storeTime()]);
  }

  /** Resolves once the store's time is known, or fails with the store's own error. */
  storeTime(): Promise<void> | undefined {
    if (this.#store.storeClock.known) return undefined;
    return (this.#syncing ??= this.#store.syncClock().finally(() => (this.#syncing = undefined)));
  }

  /** Calls the listener now and on each change. */
  report(listener: (ready: boolean) => void): void {
    let reported: boolean | undefined;
    this.#report = () => {
      const ready = this.problem() === undefined;
      if (ready !== reported) listener((reported = ready));
    };
    this.#report();
    this.#timer = setInterval(this.#report, REPORT_EVERY_MS);
  }

  shutDown(): void {
    this.#shuttingDown = true;
    this.#report?.();
  }

  close(): void {
    clearInterval(this.#timer);
  }
}
