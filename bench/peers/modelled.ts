// The peers' designs in the simulator, under the loads of its scenarios `long-line` and `hot-key`.
import { add, is, missing, set } from '../../core/clauses.ts';
import { isPassing } from '../../core/errors.ts';
import type { ItemKey, Table, Write } from '../../core/table.ts';
import { onDemand } from '../../test/rig/capacity.ts';
import { ROUND_TRIP_MS, type MeteredTable } from '../../test/simulation/fleet/site.ts';
import { Connection } from '../../test/simulation/store/connection.ts';
import { MemoryTable } from '../../test/simulation/store/memory-table.ts';
import { noFaults } from '../../test/simulation/world/faults.ts';
import { Process } from '../../test/simulation/world/process.ts';
import { World } from '../../test/simulation/world/world.ts';
import { median } from '../figures.ts';

const LINE = { callers: 1000, holdMs: 5, startMs: 3000, warmUpMs: 4000, watchMs: 30_000 };
const HOT_KEY = { addsASecond: 200, seconds: 60, shards: 8 };

/** The peers keep nothing in a pod, so one connection stands for any number of pods. */
class Model {
  readonly world: World;
  readonly store: MeteredTable;
  readonly table: Table;

  constructor(seed: number, partitions?: number) {
    this.world = new World(seed, false, noFaults);
    this.world.scheduler.maxEvents = 30_000_000;
    this.store = new MemoryTable(this.world, 'peer', onDemand(partitions)) as MeteredTable;
    this.table = new Connection(new Process(this.world, 'peer'), ROUND_TRIP_MS).table(this.store);
  }

  /** With the SDK's pauses, but without its limit on tries. */
  async send<T>(request: (table: Table) => Promise<T>): Promise<T> {
    for (let tries = 0; ; tries++) {
      try {
        return await request(this.table);
      } catch (error) {
        if (!isPassing(error)) throw error;
        await this.world.sleep(this.world.dice.between(0, Math.min(20_000, 500 * 2 ** tries)));
      }
    }
  }
}

/** Both lock peers read the key, write it if it was free, and otherwise sleep. */
export async function pollingLine(seed: number, pollMs: number) {
  const model = new Model(seed);
  const { world, store } = model;
  const key = { pk: 'lock', sk: 'lock' };
  const granted: number[] = [];

  async function keepAsking(caller: number): Promise<never> {
    for (await world.sleep(world.dice.between(0, LINE.startMs)); ;) {
      if (await model.send((table) => table.get(key))) {
        await world.sleep(pollMs);
        continue;
      }
      const take: Write = { op: 'put', key, item: {}, when: missing('pk') };
      if (!(await model.send((table) => table.write(take))).applied) continue;
      granted.push(caller);
      await world.sleep(LINE.holdMs);
      await model.send((table) => table.write({ op: 'delete', key }));
    }
  }

  await world.scheduler.run(async () => {
    for (let caller = 0; caller < LINE.callers; caller++) void keepAsking(caller);
    await world.sleep(LINE.warmUpMs);
    store.meter.reset();
    granted.length = 0;
    await world.sleep(LINE.watchMs);
  });
  const grants = granted.length;
  return {
    unserved: LINE.callers - new Set(granted).size,
    rate: (grants * 1000) / LINE.watchMs,
    writeUnits: store.meter.units('write') / grants,
    readUnits: store.meter.units('read') / grants,
  };
}

/** As in paper-counter.ts. A key's entries share a partition, and so one consumer. */
export async function paperHotKey(seed: number) {
  const model = new Model(seed, HOT_KEY.shards);
  const { world, store } = model;
  const [bestEffort, eventual] = [
    { pk: 'key#best-effort', sk: 'count' },
    { pk: 'key#eventual', sk: 'count' },
  ];
  const raise = (key: ItemKey): Write => ({ op: 'update', key, changes: [add('amount', 1)] });
  const waitsMs: number[] = [];
  let consumer: Promise<unknown> = Promise.resolve();

  async function addOne(key: ItemKey): Promise<void> {
    const startedAt = world.now;
    await Promise.all(
      [bestEffort, eventual].map((count) => model.send((table) => table.get(count))),
    );
    await model.send((table) => table.write({ op: 'put', key, item: { processed: false } }));
    const when = is('processed', '=', false);
    const mark: Write = { op: 'update', key, changes: [set('processed', true)], when };
    consumer = consumer.then(() => model.send((table) => table.transact([mark, raise(eventual)])));
    await model.send((table) => table.write(raise(bestEffort)));
    waitsMs.push(world.now - startedAt);
  }

  await world.scheduler.run(async () => {
    const adds: Promise<void>[] = [];
    while (adds.length < HOT_KEY.addsASecond * HOT_KEY.seconds) {
      adds.push(addOne({ pk: 'key', sk: `seat-${adds.length}` }));
      await world.sleep((-Math.log(1 - world.dice.fraction()) * 1000) / HOT_KEY.addsASecond);
    }
    await Promise.all(adds);
    await consumer;
  });
  return {
    medianMs: median(waitsMs),
    writeUnits: store.meter.units('write') / waitsMs.length,
    readUnits: store.meter.units('read') / waitsMs.length,
  };
}
