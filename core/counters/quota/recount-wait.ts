// How one process's calls on a key wait for a recount: another's, or one that they need themselves.
import { TallylockError } from '../../errors.ts';
import { backoffMs, PATIENCE_MS } from '../../retry.ts';
import { sleep } from '../../runtime.ts';
import type { CounterKey, CounterPorts } from '../api.ts';
import { readCounts, readCountsInOrder, type Counts } from '../items/counts.ts';
import { isUnsure, needsCheck, type Demand } from '../items/doubt.ts';
import { assumeTheWorst, isTooLarge, mayRecheck, recheck } from '../recovery/recheck.ts';
import { describeKey } from '../writing/rounds.ts';

export class RecountWait {
  readonly #ports: CounterPorts;
  readonly #of: CounterKey;
  readonly #read: () => Promise<Counts>;
  #polling: Promise<Counts> | undefined;
  #rechecking: Promise<Counts> | undefined;

  constructor(ports: CounterPorts, of: CounterKey, read = () => readCounts(ports, of)) {
    this.#ports = ports;
    this.#of = of;
    this.#read = read;
  }

  isPaused({ bestEffort }: Counts): boolean {
    return this.#now() < (bestEffort.pausedUntil ?? 0);
  }

  /** Waits out the pause that these counts show, if any. Returns counts from after it. */
  async afterPause(seen: Counts): Promise<Counts> {
    const { pausedUntil } = seen.bestEffort;
    let counts = seen;
    while (counts.bestEffort.pausedUntil === pausedUntil && this.isPaused(counts)) {
      counts = await this.#poll();
    }
    return counts;
  }

  /** Returns once the counts are enough to admit the demand, or to refuse it. */
  async untilSure(seen: Counts, demand: Demand): Promise<void> {
    const { clock } = this.#ports.runtime;
    const giveUpAt = clock.now() + PATIENCE_MS;
    for (let counts = seen; isUnsure(counts, demand);) {
      if (clock.now() >= giveUpAt) {
        const key = describeKey(this.#of);
        throw new TallylockError(
          'unavailable',
          `${key} is being recounted after interrupted calls; try again`,
        );
      }
      const { bestEffort } = counts;
      const mustCheck = demand.strict && needsCheck(counts) && isTooLarge(bestEffort, this.#now());
      counts = await (mustCheck || mayRecheck(bestEffort, 'call', this.#now())
        ? (this.#rechecking ??= this.#recheck(demand).finally(() => (this.#rechecking = undefined)))
        : this.#poll());
    }
  }

  async #recheck(demand: Demand): Promise<Counts> {
    const of = this.#of;
    const { strict } = demand;
    const counts = await readCountsInOrder(this.#ports, of);
    if (isUnsure(counts, demand)) {
      const outcome = await recheck(this.#ports, of, counts, { by: 'call', strict });
      if (strict && outcome !== 'left') await assumeTheWorst(this.#ports, of);
    }
    return this.#read();
  }

  #poll(): Promise<Counts> {
    const { runtime } = this.#ports;
    return (this.#polling ??= sleep(runtime.clock, backoffMs(runtime, 6)).then(() => {
      this.#polling = undefined;
      return this.#read();
    }));
  }

  #now(): number {
    return this.#ports.storeClock.now().earliest;
  }
}
