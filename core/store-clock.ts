// The store's time, bounded from the whole-second `Date` headers of its replies. No wall clock
// takes part: between replies the bounds advance with the monotonic clock.
import { TallylockError } from './errors.ts';
import type { Clock } from './runtime.ts';

/** The store's time lies between these, in milliseconds since the epoch. */
export interface StoreTime {
  readonly earliest: number;
  readonly latest: number;
}

/** Assumed: the store's servers agree on the time to within this. */
export const MARGIN_MS = 500;

/** Assumed: a monotonic clock runs fast or slow by no more than this fraction. */
export const DRIFT = 0.001;

const QUORUM = 3;

/** Headers this far apart find the turn of the store's second to within three such steps. */
export const SEARCH_STEP_MS = 80;

/** The bounds are no further apart than this once that turn is found. */
export const ROUGH_MS = 4 * SEARCH_STEP_MS;

/** Bounds on (store time - monotonic time), as they would stand at monotonic time 0. */
interface Sample {
  readonly low: number;
  readonly high: number;
}

export class StoreClock {
  readonly #clock: Clock;
  // The two tightest bounds on each side. The second is used, so no single header sets one.
  #lows: number[] = [];
  #highs: number[] = [];
  /** The latest headers in a row that disagree with the estimate, or that precede it. */
  #dissent: Sample[] = [];

  constructor(clock: Clock) {
    this.#clock = clock;
  }

  /** Whether enough replies have agreed for `now` to answer. */
  get known(): boolean {
    return this.#lows.length > 0;
  }

  /** Takes the `Date` of a reply, with the monotonic times of its request and its arrival. */
  observe(dateMs: number, sentAt: number, receivedAt: number): void {
    if (!Number.isFinite(dateMs)) return;
    const sample = {
      low: dateMs - receivedAt * (1 - DRIFT),
      high: dateMs + 1000 - sentAt * (1 + DRIFT),
    };
    if (this.known && agree(sample, this.#estimate(), receivedAt)) {
      this.#dissent = [];
      return this.#keep(sample);
    }
    this.#dissent = [...this.#dissent.filter((other) => agree(sample, other, receivedAt)), sample];
    if (this.#dissent.length < QUORUM) return;
    this.#lows = [];
    this.#highs = [];
    for (const agreed of this.#dissent.splice(0)) this.#keep(agreed);
  }

  now(): StoreTime {
    if (!this.known) {
      throw new TallylockError('unavailable', 'the store has not yet told its time; try again');
    }
    const { low, high } = this.#estimate();
    const at = this.#clock.now();
    const earliest = Math.floor(low + at * (1 - DRIFT));
    // A server that caches its header pulls the upper bound down; it never passes the lower one.
    return { earliest, latest: Math.max(earliest, Math.ceil(high + at * (1 + DRIFT))) };
  }

  /** Whether the turn of the store's second has yet to be found, which takes a second of steps. */
  get rough(): boolean {
    if (!this.known) return true;
    const { earliest, latest } = this.now();
    return latest - earliest > ROUGH_MS;
  }

  /**
   * A delay of at least `minMs` that aims a request at the turn of the store's second, where
   * its reply halves the uncertainty.
   */
  nextProbeInMs(minMs: number): number {
    if (!this.known) return minMs;
    const { earliest, latest } = this.now();
    return minMs + 1000 - (((earliest + latest) / 2 + minMs) % 1000);
  }

  #estimate(): Sample {
    return { low: this.#lows[1] ?? -Infinity, high: this.#highs[1] ?? Infinity };
  }

  #keep({ low, high }: Sample): void {
    this.#lows = [...this.#lows, low].sort((a, b) => b - a).slice(0, 2);
    this.#highs = [...this.#highs, high].sort((a, b) => a - b).slice(0, 2);
  }
}

function agree(a: Sample, b: Sample, at: number): boolean {
  const slackMs = MARGIN_MS + 2 * DRIFT * at;
  return a.low <= b.high + slackMs && b.low <= a.high + slackMs;
}
