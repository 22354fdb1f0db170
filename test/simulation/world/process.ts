import type { Runtime } from '../../../core/runtime.ts';
import { DRIFT } from '../../../core/store-clock.ts';
import { seconds, type World } from './world.ts';

/** An operating-system process: it has clocks of its own, and can freeze or die. */
export class Process {
  readonly world: World;
  readonly name: string;
  readonly runtime: Runtime;
  /** Milliseconds on its monotonic clock per true millisecond. */
  readonly rate: number;
  readonly pauses: { readonly from: number; readonly until: number }[] = [];
  diedAt = Infinity;
  #wallErrorMs = 0;
  #pausedUntil = 0;
  readonly #mourners = new Set<() => void>();

  constructor(world: World, name: string) {
    const { dice } = world;
    this.world = world;
    this.name = name;
    this.rate = world.strikes('clock drift') ? 1 + DRIFT * dice.pick([-0.99, -0.3, 0.3, 0.99]) : 1;
    const origin = dice.spread(100, 1e9);
    const log = (fields: object, message: string): void => world.note(name, message, fields);
    this.runtime = {
      clock: {
        now: () => origin + world.now * this.rate,
        // As in Node, a timer takes at least a millisecond.
        after: (delayMs, call) => this.after(Math.max(1, delayMs) / this.rate, call),
      },
      random: dice,
      log: { debug: log, info: log, warn: log, error: log },
    };
  }

  get alive(): boolean {
    return this.diedAt === Infinity;
  }

  /** Runs the call inside this process: later if it is frozen, and never once it is dead. */
  after(trueMs: number, call: () => void): () => void {
    const { world } = this;
    const run = (): void => {
      if (!this.alive) return;
      if (world.now < this.#pausedUntil) {
        // Timers and replies that piled up are handled in no particular order.
        cancel = world.scheduler.after(this.#pausedUntil - world.now + world.dice.fraction(), run);
        return;
      }
      world.wallErrorMs = this.#wallErrorMs;
      call();
    };
    let cancel = world.scheduler.after(trueMs, run);
    return () => cancel();
  }

  /** Runs the work inside this process. The promise fails with `Died` if the process does. */
  call<T>(work: () => Promise<T>): Promise<T> {
    return new Promise((resolve, reject) => {
      const mourn = (): void => reject(new Died(this.name));
      if (!this.alive) return mourn();
      this.#mourners.add(mourn);
      this.after(0.05, () => {
        void work()
          .then(resolve, reject)
          .finally(() => this.#mourners.delete(mourn));
      });
    });
  }

  pause(ms: number): void {
    const { now } = this.world;
    this.world.note(this.name, `freezes for ${seconds(ms)}`);
    this.#pausedUntil = Math.max(this.#pausedUntil, now + ms);
    this.pauses.push({ from: now, until: now + ms + 1 });
    this.world.disturbFor(ms);
  }

  jumpWallClock(): void {
    const { dice } = this.world;
    this.#wallErrorMs = dice.pick([-1, 1]) * dice.spread(1_000, 86_400_000);
  }

  kill(): void {
    if (!this.alive) return;
    this.world.note(this.name, 'dies');
    this.diedAt = this.world.now;
    for (const mourn of this.#mourners) mourn();
  }
}

export class Died extends Error {
  constructor(name: string) {
    super(`${name} died`);
  }
}
