import type { Runtime } from '../core/runtime.ts';
import { jittered, retryDelayMs } from './pacing.ts';

/** What is to become of a key: forget it, see it again in a while, or retry with backoff. */
export type Next = 'done' | 'retry' | { readonly afterMs: number };

export interface WorkQueueOptions {
  readonly runtime: Runtime;
  readonly name: string;
  readonly concurrency: number;
  readonly maxRetryMs: number;
  /** Ends the queue. Work that is running is not waited for. */
  readonly signal: AbortSignal;
  readonly work: (key: string) => Promise<Next>;
  readonly onFinished: (result: 'ok' | 'retry' | 'error', tookMs: number) => void;
}

/** Works on each key at most once at a time, however often it is added. */
export class WorkQueue {
  readonly #options: WorkQueueOptions;
  readonly #due = new Set<string>();
  readonly #running = new Set<string>();
  readonly #timers = new Map<string, () => void>();
  readonly #failures = new Map<string, number>();

  constructor(options: WorkQueueOptions) {
    this.#options = options;
    options.signal.addEventListener('abort', () => {
      for (const cancel of this.#timers.values()) cancel();
    });
  }

  get depth(): number {
    return this.#due.size;
  }

  add(key: string): void {
    this.#timers.get(key)?.();
    this.#timers.delete(key);
    this.#due.add(key);
    // Later, so that a burst of changes to one key makes one pass.
    queueMicrotask(() => this.#fill());
  }

  #fill(): void {
    const { signal, concurrency } = this.#options;
    // Keys that have been failing may hang until a timeout, so they get only half of the workers.
    let failing = [...this.#running].filter((key) => this.#failures.has(key)).length;
    for (const key of this.#due) {
      if (signal.aborted || this.#running.size >= concurrency) return;
      if (this.#running.has(key)) continue;
      if (this.#failures.has(key) && failing++ >= concurrency / 2) continue;
      this.#due.delete(key);
      this.#running.add(key);
      void this.#run(key);
    }
  }

  async #run(key: string): Promise<void> {
    const { runtime, name, work, signal, onFinished } = this.#options;
    const startedAt = runtime.clock.now();
    let next: Next = 'retry';
    let failed = false;
    try {
      next = await work(key);
    } catch (error) {
      failed = true;
      if (!signal.aborted) runtime.log.warn({ queue: name, key, err: error }, 'a pass failed');
    }
    this.#running.delete(key);
    if (signal.aborted) return;
    const result = next === 'retry' ? 'retry' : 'ok';
    onFinished(failed ? 'error' : result, runtime.clock.now() - startedAt);
    this.#schedule(key, next);
    this.#fill();
  }

  #schedule(key: string, next: Next): void {
    const { runtime, maxRetryMs } = this.#options;
    const failures = (this.#failures.get(key) ?? 0) + 1;
    if (next === 'retry') this.#failures.set(key, failures);
    else this.#failures.delete(key);
    if (next === 'done' || this.#due.has(key)) return;
    const delayMs =
      next === 'retry'
        ? retryDelayMs(runtime, failures, maxRetryMs)
        : jittered(runtime, next.afterMs);
    this.#timers.set(
      key,
      runtime.clock.after(delayMs, () => this.add(key)),
    );
  }
}
