export interface Sink<T> {
  readonly writable: boolean;
  write(message: T, done: () => void): unknown;
}

/**
 * One heartbeat has news for every attached hold. Written in one go, 10,000 messages would stall
 * all other calls, and their buffers would all be in memory at once.
 */
const WRITES_PER_LOOP = 64;

const due = new Set<{ flush(): void }>();
let isScheduled = false;

function schedule(): void {
  if (isScheduled || due.size === 0) return;
  isScheduled = true;
  setImmediate(() => {
    let writes = 0;
    for (const writer of due) {
      if (writes++ === WRITES_PER_LOOP) break;
      writer.flush();
    }
    isScheduled = false;
    schedule();
  });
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
    due.add(this);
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
