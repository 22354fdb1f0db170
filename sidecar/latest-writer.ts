import type { Writable } from 'node:stream';

/**
 * Writes messages that supersede each other. While one is on its way, only the latest of those
 * that follow is kept, so a reader that has stopped costs two messages however long it stays.
 */
export class LatestWriter<T extends object> {
  readonly #stream: Writable;
  #writing = false;
  #next: T | undefined;

  constructor(stream: Writable) {
    this.#stream = stream;
  }

  send(message: T): void {
    if (!this.#stream.writable) return;
    if (this.#writing) {
      this.#next = message;
      return;
    }
    this.#writing = true;
    this.#stream.write(message, () => this.flush());
  }

  /** Hands the kept message to the stream. Call it before ending the stream. */
  flush(): void {
    const message = this.#next;
    this.#next = undefined;
    this.#writing = false;
    if (message) this.send(message);
  }
}
