// What works on the counters table behind the callers: stream consumers, sweepers and auditors.
import { SWEEP_INTERVAL_MS, type CounterPorts } from '../../../core/counters/api.ts';
import { audit } from '../../../core/counters/recovery/audit.ts';
import { UNFINISHED_STATES } from '../../../core/counters/items/entry.ts';
import { applyHints } from '../../../core/counters/recovery/hints.ts';
import { sweep } from '../../../core/counters/recovery/sweep.ts';
import type { ItemKey } from '../../../core/table.ts';
import type { MemoryTable } from '../store/memory-table.ts';
import { call } from '../world/call.ts';
import { Fleet } from '../world/fleet.ts';
import type { World } from '../world/world.ts';
import { COUNTER } from './scenario.ts';

const SHARDS = 2;

export class Background {
  readonly workers: Fleet<CounterPorts>;
  /** Whether a record was ever thrown away unread. */
  trimmed = false;
  readonly #world: World;
  readonly #records: ItemKey[] = [];
  #streaming = false;
  #batches = 0;

  constructor(world: World, table: MemoryTable) {
    this.#world = world;
    this.workers = new Fleet(world, {
      name: 'lambda',
      table,
      start: ({ runtime }, connection) => ({
        runtime,
        table: connection.table(table),
        storeClock: connection.storeClock,
      }),
    });
    table.listeners.push((changed) => {
      // The filter of the event source mapping.
      this.#publish(
        changed.filter((key) => UNFINISHED_STATES.some((s) => s === table.get(key)?.state)),
      );
    });
  }

  get streamDrained(): boolean {
    return this.#batches === 0 && this.#records.length === 0;
  }

  startStream(): void {
    this.#streaming = true;
    this.#publish([]);
  }

  trimStream(): void {
    this.trimmed ||= this.#records.splice(0).length > 0;
  }

  async keepSweeping(): Promise<never> {
    const world = this.#world;
    for (await world.sleep(world.dice.between(0, SWEEP_INTERVAL_MS)); ;) {
      // Not awaited: a sweep that hangs on a frozen process overlaps the next.
      void this.#work(['sweep'], (ports) => sweep(ports)).then((report) => {
        if (report?.finished) world.reach('sweep finished entries');
        if (report?.healed) world.reach('sweep healed a count');
      });
      await world.sleep(SWEEP_INTERVAL_MS);
    }
  }

  async audit(repair: boolean): Promise<string | undefined> {
    const report = await this.#work(['audit'], (ports) => audit(ports, COUNTER, { repair }));
    if (report) this.#world.reach(`audit: ${report.verdict}`);
    return report?.verdict;
  }

  #publish(records: readonly ItemKey[]): void {
    this.#records.push(...records);
    if (this.#streaming && this.#records.length > 0 && this.#batches < SHARDS) void this.#deliver();
  }

  async #deliver(): Promise<void> {
    const world = this.#world;
    const { dice } = world;
    this.#batches++;
    await world.sleep(
      world.strikes('stalled stream') ? dice.spread(1_000, 30_000) : dice.spread(1, 500),
    );
    if (world.strikes('trimmed stream')) this.trimStream();
    if (world.strikes('reordered stream records')) {
      this.#records.push(...dice.shuffled(this.#records.splice(0)));
    }
    const batch = this.#records.splice(0, dice.pick([1, 3, 100]));
    const failures = await this.#work(['batch', batch.map(({ sk }) => sk).join()], (ports) =>
      applyHints(ports, batch),
    );
    this.#batches--;
    // Lambda goes back to the first record that failed.
    const firstFailed = failures ? Math.min(batch.length, ...failures.keys()) : 0;
    if (firstFailed < batch.length) world.reach('stream batch retried');
    this.#publish(batch.slice(firstFailed));
    if (batch.length > 0 && world.strikes('repeated stream record')) {
      world.scheduler.after(dice.spread(1, 100_000), () => this.#publish(batch));
    }
  }

  async #work<T>(
    what: unknown[],
    work: (ports: CounterPorts) => Promise<T>,
  ): Promise<T | undefined> {
    const { calm } = this.#world.faults;
    const record = { from: this.#world.now, until: Infinity };
    return call(
      await this.workers.any(),
      record,
      what,
      work,
      ({ code }) => !calm && code === 'deadline_exceeded',
    );
  }
}
