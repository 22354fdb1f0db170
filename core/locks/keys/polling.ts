// The one poll that a sidecar's waiters and watchers of a key share.
import type { Clock } from '../../runtime.ts';

const MIN_POLL_MS = 100;
const MAX_POLL_MS = 500;

export class Poller {
  /** What to call after each look at the key, and what to call when looking keeps failing. */
  readonly subscribers = new Map<() => void, ((error: unknown) => void) | undefined>();
  // Monotonic.
  seenAt = -Infinity;
  changedAt = -Infinity;
  #cancel: (() => void) | undefined;

  /** Whether somebody is shown each state, as a watcher is and a waiter is not. */
  get watched(): boolean {
    for (const failed of this.subscribers.values()) if (failed) return true;
    return false;
  }

  /** Replaces the next poll, which comes sooner on a key that changed lately. */
  schedule(clock: Clock, poll: (() => void) | undefined): void {
    this.#cancel?.();
    if (!poll || this.subscribers.size === 0) return;
    const quietMs = clock.now() - this.changedAt;
    const everyMs = Math.min(MAX_POLL_MS, Math.max(MIN_POLL_MS, quietMs / 4));
    const dueMs = this.seenAt + everyMs - clock.now();
    this.#cancel = clock.after(dueMs > 0 ? dueMs : MIN_POLL_MS, () => {
      if (clock.now() - this.seenAt < MIN_POLL_MS / 2) this.schedule(clock, poll);
      else poll();
    });
  }

  notify(): void {
    for (const subscriber of this.subscribers.keys()) subscriber();
  }
}
