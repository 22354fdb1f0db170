// Folds the concurrent calls on one key into batches, of which one runs at a time.
import { isPassing } from '../../errors.ts';
import type { Clock } from '../../runtime.ts';

export interface Job<In, Out> {
  readonly input: In;
  resolve(output: Out): void;
  reject(error: unknown): void;
}

/** Under load a batch waits this long, at most, for this many jobs. A lone call never waits. */
const GATHER_MS = 15;
const GATHER_JOBS = 20;

/** For this long after two calls overlapped, the next is likely to have company too. */
const OVERLAP_MS = 1_000;

export class Batcher<In, Out> {
  readonly #clock: Clock;
  readonly #maxJobs: number;
  readonly #run: (jobs: Job<In, Out>[]) => Promise<void>;
  readonly #queue: Job<In, Out>[] = [];
  readonly #pairs: boolean;
  #running = false;
  #overlappedAt = -Infinity;
  /** The jobs of the last batch, and those that queued up behind it. */
  #recentJobs = 0;
  #onArrival: (() => void) | undefined;

  /**
   * `run` settles every job, or throws and so rejects the rest. With `pairs`, a job also waits for
   * a second one under a load that is too light to fill a queue.
   */
  constructor(
    clock: Clock,
    maxJobs: number,
    run: (jobs: Job<In, Out>[]) => Promise<void>,
    pairs = false,
  ) {
    this.#pairs = pairs;
    this.#clock = clock;
    this.#maxJobs = maxJobs;
    this.#run = run;
  }

  /** Whether calls have lately overlapped. */
  get busy(): boolean {
    return this.#pairs ? this.#clock.now() - this.#overlappedAt < OVERLAP_MS : this.#recentJobs > 1;
  }

  /** The batch that takes the job starts after this call. */
  submit(input: In): Promise<Out> {
    return new Promise((resolve, reject) => {
      this.#queue.push({ input, resolve, reject });
      if (this.#running) this.#onArrival?.();
      else void this.#drain();
    });
  }

  async #drain(): Promise<void> {
    this.#running = true;
    while (this.#queue.length > 0) {
      const least = this.#pairs && this.busy ? 2 : 1;
      await this.#gather(
        Math.max(least, Math.min(GATHER_JOBS, Math.floor(this.#recentJobs * 0.8))),
      );
      const jobs = this.#queue.splice(0, this.#maxJobs);
      const behind = this.#queue.length;
      await this.#run(jobs).catch((error: unknown) => {
        // Those behind have waited all through the outage, and would sit it out batch by batch.
        const waited = isPassing(error) ? this.#queue.splice(0, behind) : [];
        for (const job of [...jobs, ...waited]) job.reject(error);
      });
      this.#recentJobs = jobs.length + this.#queue.length;
      if (this.#recentJobs > 1) this.#overlappedAt = this.#clock.now();
    }
    this.#running = false;
  }

  #gather(jobs: number): Promise<void> {
    return new Promise((resolve) => {
      if (this.#queue.length >= jobs) return resolve();
      const go = (): void => {
        cancel();
        this.#onArrival = undefined;
        resolve();
      };
      const cancel = this.#clock.after(GATHER_MS, go);
      this.#onArrival = () => this.#queue.length >= jobs && go();
    });
  }
}
