export interface Sink<T> {
  readonly writable: boolean;
  write(message: T, done: () => void): unknown;
}

/**
 * One heartbeat has news for every attached hold. Written in one go, 10,000 messages would stall
 * all other calls, and their buffers would all be in memory at once.
 */
const WRITES_PER_LOOP = 64;

/** A busy sidecar has few loops, and a holder whose renewal waits too long gives up its hold. */
const WRITE_WITHIN_MS = 1_000;

/** The writers with news, and when each must have written it, soonest first. */
const due = new Map<{ flush(): void }, number>();
let isScheduled = false;

function schedule(): void {
  if (isScheduled || due.size === 0) return;
  isScheduled = true;
  const scheduledAt = performance.now();
  setImmediate(() => {
    let writes = Math.max(WRITES_PER_LOOP, backlogShare(scheduledAt));
    for (const writer of due.keys()) {
      if (writes-- === 0) break;
      writer.flush();
    }
    isScheduled = false;
    schedule();
  });
}

/** How many writes keep the backlog on course, if every loop takes as long as this one. */
function backlogShare(loopStartedAt: number): number {
  const [deadline = Infinity] = due.values();
  const now = performance.now();
  if (now >= deadline) return due.size;
  return Math.ceil((due.size * (now - loopStartedAt)) / (deadline - loopStartedAt));
}

/**
 * Writes messages that supersede each other. The first goes out at once. Of the rest only the
 * latest is kept, so a reader that has stopped costs two messages however long it stays.
 */
export class LatestWriter<T extends object> {
  readonly #stream: Sink<T>;
  #state: 'new' | 'writing' | 'idle' = 'new';
  #next: T | undefined;

  constructor(stream: Sink<T>) {
    this.#stream = stream;
  }

  send(message: T): void {
    this.#next = message;
    if (this.#state === 'new') return this.flush();
    if (this.#state === 'writing') return;
    if (!due.has(this)) due.set(this, performance.now() + WRITE_WITHIN_MS);
    schedule();
  }

  /** Hands the kept message to the stream. Call it before ending the stream. */
  flush(): void {
    const message = this.#next;
    this.#next = undefined;
    due.delete(this);
    if (!message || !this.#stream.writable) return;
    this.#state = 'writing';
    this.#stream.write(message, () => {
      this.#state = 'idle';
      if (this.#next) this.send(this.#next);
    });
  }
}
