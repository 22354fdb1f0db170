// Lets in only as many of one process's Hybrid adds to a key as the key has room for. An entry
// that stays undecided for too long stands whatever the limit, so a burst must queue before its
// entries are written, not after.
import { isPassing } from '../../errors.ts';

/** Enough to fill one write of the count while the next entries are on their way. */
export const MAX_UNDECIDED = 128;

// Other processes see the same room. So beyond its first few adds, each counts on only a part of it.
const ROOM_PARTS = 8n;
const FEW_UNDECIDED = 8;

interface Waiter {
  readonly arrival: number;
  readonly amount: bigint;
  readonly limit: bigint;
  /** Takes the latest arrival so far, or nothing when the key is full. */
  resolve(arrivals: number | undefined): void;
  reject(error: unknown): void;
}

export class AddLimiter {
  readonly #usage: () => bigint;
  readonly #waiters: Waiter[] = [];
  #arrivals = 0;
  #undecided = 0;
  #undecidedAmount = 0n;

  constructor(usage: () => bigint) {
    this.#usage = usage;
  }

  /** Runs the add in its turn, unless the key has filled by then. */
  async run<T>(amount: bigint, limit: bigint, add: () => Promise<T>): Promise<T | undefined> {
    const arrivals = await new Promise<number | undefined>((resolve, reject) => {
      this.#waiters.push({ arrival: ++this.#arrivals, amount, limit, resolve, reject });
      this.#startWaiters();
    });
    if (arrivals === undefined) return undefined;
    try {
      return await add();
    } catch (error) {
      // These have waited all through the outage, and would otherwise sit it out one by one.
      while (isPassing(error) && (this.#waiters[0]?.arrival ?? Infinity) <= arrivals) {
        this.#waiters.shift()?.reject(error);
      }
      throw error;
    } finally {
      this.#undecided--;
      this.#undecidedAmount -= amount;
      this.#startWaiters();
    }
  }

  #startWaiters(): void {
    for (let next = this.#waiters[0]; next; next = this.#waiters[0]) {
      const spare = next.limit - this.#usage() - next.amount;
      if (spare >= 0n) {
        const part = this.#undecided < FEW_UNDECIDED ? spare : spare / ROOM_PARTS;
        if (part < this.#undecidedAmount || this.#undecided === MAX_UNDECIDED) return;
        this.#undecided++;
        this.#undecidedAmount += next.amount;
      }
      this.#waiters.shift();
      next.resolve(spare >= 0n ? this.#arrivals : undefined);
    }
  }
}
