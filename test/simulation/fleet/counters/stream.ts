// The counters table's stream as Lambda reads it: a shard for each partition, all at the same time.
import {
  STREAM_WINDOW_MS,
  SWEEP_INTERVAL_MS,
  type CounterPorts,
} from '../../../../core/counters/api.ts';
import { UNFINISHED_STATES } from '../../../../core/counters/items/entry.ts';
import { consumeBatch } from '../../../../core/counters/recovery/hints.ts';
import { sweep } from '../../../../core/counters/recovery/sweep.ts';
import type { ItemKey } from '../../../../core/table.ts';
import { MemoryTable } from '../../store/memory-table.ts';
import { Fleet } from '../../world/fleet.ts';
import type { World } from '../../world/world.ts';
import { ROUND_TRIP_MS, type MeteredTable } from '../site.ts';

const BATCH_SIZE = 1_000;

/** Lambda polls an idle shard four times a second, and a busy one as soon as its batch is done. */
const POLL_MS = 250;

interface Shard {
  readonly records: ItemKey[];
  busy: boolean;
}

export class Stream {
  readonly #world: World;
  readonly #shards: Shard[];
  readonly #functions: Fleet<CounterPorts>;

  constructor(world: World, table: MeteredTable, shardOf?: (pk: string) => number) {
    const { capacity } = table.meter;
    this.#world = world;
    this.#shards = Array.from({ length: capacity.limits.partitions }, () => ({
      records: [],
      busy: false,
    }));
    this.#functions = new Fleet(world, {
      name: 'lambda',
      table: new MemoryTable(world, 'sim-time'),
      roundTripMs: () => ROUND_TRIP_MS,
      start: ({ runtime }, connection) => ({
        runtime,
        table: connection.table(table),
        storeClock: connection.storeClock,
      }),
    });
    table.listeners.push((changed) => {
      for (const key of changed) {
        // The filter of the event source mapping.
        if (!UNFINISHED_STATES.some((state) => state === table.get(key)?.state)) continue;
        this.#shards[shardOf?.(key.pk) ?? capacity.partitionOf(key.pk)]!.records.push(key);
      }
    });
  }

  get drained(): boolean {
    return this.#shards.every(({ records, busy }) => records.length === 0 && !busy);
  }

  /** Starts the consumers and the sweep, which run until the scenario ends. */
  start(): void {
    for (const shard of this.#shards) void this.#consume(shard);
    this.startSweep();
  }

  startSweep(): void {
    void this.#keepSweeping();
  }

  async #consume(shard: Shard): Promise<never> {
    const world = this.#world;
    const { process, service } = await this.#functions.start();
    for (await world.sleep(world.dice.between(0, POLL_MS)); ;) {
      if (shard.records.length === 0) await world.sleep(POLL_MS);
      if (shard.records.length === 0) continue;
      shard.busy = true;
      if (shard.records.length < BATCH_SIZE) await world.sleep(STREAM_WINDOW_MS);
      const batch = shard.records.splice(0, BATCH_SIZE);
      const failures = await process.call(() => consumeBatch(service, batch));
      // Lambda goes back to the first record that failed.
      shard.records.unshift(...batch.slice(Math.min(batch.length, ...failures.keys())));
      shard.busy = false;
    }
  }

  async #keepSweeping(): Promise<never> {
    const world = this.#world;
    const { process, service } = await this.#functions.start();
    for (await world.sleep(world.dice.between(0, SWEEP_INTERVAL_MS)); ;) {
      await process.call(() => sweep(service)).catch(() => world.reach('sweep failed'));
      await world.sleep(SWEEP_INTERVAL_MS);
    }
  }
}
