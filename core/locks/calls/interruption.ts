// What can cut a call short: its caller, or the sidecar's shutdown.
import { TallylockError } from '../../errors.ts';

export class Interruptions {
  readonly #wakers = new Set<() => void>();
  #shuttingDown = false;

  pending(signal: AbortSignal | undefined): boolean {
    return this.#shuttingDown || signal?.aborted === true;
  }

  check(signal: AbortSignal | undefined): void {
    if (signal?.aborted) throw new TallylockError('canceled', 'the caller cancelled the call');
    if (!this.#shuttingDown) return;
    throw new TallylockError('unavailable', 'this sidecar is shutting down and takes no new work');
  }

  /** Calls `wake` if `check` starts to throw before the returned function is called. */
  on(signal: AbortSignal | undefined, wake: () => void): () => void {
    this.#wakers.add(wake);
    signal?.addEventListener('abort', wake);
    return () => {
      this.#wakers.delete(wake);
      signal?.removeEventListener('abort', wake);
    };
  }

  shutDown(): void {
    this.#shuttingDown = true;
    for (const wake of this.#wakers) wake();
  }
}
