// Virtual time. One event runs, then every promise that it settled, then the next event, so
// ordinary async code behaves the same on every run.

interface Event {
  readonly at: number;
  readonly order: number;
  call: (() => void) | undefined;
}

const before = (a: Event, b: Event): boolean => a.at < b.at || (a.at === b.at && a.order < b.order);

export class Scheduler {
  /** True milliseconds since the start. No simulated process can read it. */
  now = 0;
  events = 0;
  /** Far more than the run needs: reaching it means that something spins. */
  maxEvents = 1_000_000;
  readonly #heap: Event[] = [];
  #scheduled = 0;

  after(delayMs: number, call: () => void): () => void {
    if (Number.isNaN(delayMs)) throw new Error('a timer was set with a delay that is not a number');
    const event: Event = { at: this.now + Math.max(0, delayMs), order: this.#scheduled++, call };
    const heap = this.#heap;
    let at = heap.length;
    for (let up = (at - 1) >> 1; at > 0 && before(event, heap[up]!); up = (at - 1) >> 1) {
      heap[at] = heap[up]!;
      at = up;
    }
    heap[at] = event;
    return () => (event.call = undefined);
  }

  /** Runs events until the script has ended. */
  run(script: () => Promise<void>): Promise<void> {
    return new Promise((resolve, reject) => {
      let ended = false;
      // A tick queued from a microtask runs only once no microtask is left.
      const queueStep = (): void => process.nextTick(step);
      const settled = Promise.resolve();
      const step = (): void => {
        if (ended) return;
        try {
          this.#runNext();
          void settled.then(queueStep);
        } catch (error) {
          reject(error);
        }
      };
      void script()
        .then(resolve, reject)
        .finally(() => (ended = true));
      void settled.then(queueStep);
    });
  }

  #runNext(): void {
    let event = this.#take();
    while (event && !event.call) event = this.#take();
    if (!event?.call) throw new Error('everything is waiting, and no timer or reply is due');
    if (++this.events > this.maxEvents) throw new Error(`no end after ${this.maxEvents} events`);
    this.now = event.at;
    event.call();
  }

  #take(): Event | undefined {
    const heap = this.#heap;
    const first = heap[0];
    const last = heap.pop();
    if (!last || last === first) return first;
    let at = 0;
    for (let down = 1; down < heap.length; down = 2 * at + 1) {
      if (down + 1 < heap.length && before(heap[down + 1]!, heap[down]!)) down++;
      if (!before(heap[down]!, last)) break;
      heap[at] = heap[down]!;
      at = down;
    }
    heap[at] = last;
    return first;
  }
}
