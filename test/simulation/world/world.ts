import { Dice } from './dice.ts';
import { chooseFaults, isHarmful, type Fault, type FaultMix } from './faults.ts';
import { Scheduler } from './scheduler.ts';

export interface Violation {
  /** As docs/guarantees.md numbers it, or the name of a smaller promise. */
  readonly promise: string;
  readonly message: string;
}

/** What the parts of one run share: time, chance, faults and findings. */
export class World {
  readonly scheduler = new Scheduler();
  readonly dice: Dice;
  readonly faults: FaultMix;
  /** The true date at the start, in milliseconds since the epoch. */
  readonly epochMs: number;
  readonly reached = new Map<string, number>();
  /** What the run measured, such as a rate or a cost. */
  readonly figures = new Map<string, number>();
  readonly violations: Violation[] = [];
  /** Kept only on request: a failing seed is simply run again with it. */
  readonly history: string[] | undefined;
  /** What `Date.now` is off by in the process that is running. */
  wallErrorMs = 0;
  /** When the last pause ends and the last delayed write lands. */
  disturbedUntil = 0;
  #mended = false;

  constructor(seed: number, keepHistory = false, choose = chooseFaults) {
    this.dice = new Dice(seed);
    this.faults = choose(this.dice);
    this.epochMs = 1_800_000_000_000 + this.dice.whole(0, 1_000_000);
    this.history = keepHistory ? [] : undefined;
  }

  get now(): number {
    return this.scheduler.now;
  }

  sleep(ms: number): Promise<void> {
    return new Promise((resolve) => this.scheduler.after(ms, resolve));
  }

  strikes(fault: Fault): boolean {
    const rate = this.faults.rates.get(fault);
    if (rate === undefined || (this.#mended && isHarmful(fault))) return false;
    if (!this.dice.chance(rate)) return false;
    this.reach(fault);
    return true;
  }

  disturbFor(ms: number): void {
    this.disturbedUntil = Math.max(this.disturbedUntil, this.now + ms);
  }

  /** Stops the harmful faults, and waits for those that are under way. */
  async mend(): Promise<void> {
    this.#mended = true;
    this.note('world', 'faults stop');
    // A little longer, so that rounding cannot put this before the last of them.
    await this.sleep(this.disturbedUntil - this.now + 0.001);
  }

  resumeFaults(): void {
    this.#mended = false;
  }

  reach(name: string): void {
    this.reached.set(name, (this.reached.get(name) ?? 0) + 1);
  }

  violate(promise: string, message: string): void {
    this.violations.push({ promise, message });
  }

  note(who: string, ...what: unknown[]): void {
    this.history?.push(`${seconds(this.now).padStart(10)} ${who.padEnd(11)} ${show(what)}`);
  }
}

export const seconds = (ms: number): string => `${(ms / 1000).toFixed(3)}s`;

function show(parts: readonly unknown[]): string {
  const plain = (_: string, value: unknown): unknown => {
    if (value instanceof Map) return Object.fromEntries(value);
    if (typeof value === 'number' && !Number.isInteger(value)) return Number(value.toFixed(1));
    return typeof value === 'bigint' || value instanceof Error ? String(value) : value;
  };
  return parts
    .map((part) => (typeof part === 'string' ? part : (JSON.stringify(part, plain) ?? 'nothing')))
    .join(' ')
    .replace(/"([\w-]+)":/g, '$1:');
}
