// Runs on the simulator's table and virtual time, which gets through this many calls in seconds.
import { expect, test } from '@jest/globals';
import { createCounters } from '../../core/counters/counters.ts';
import { UNFINISHED_STATES } from '../../core/counters/items/entry.ts';
import { applyHints } from '../../core/counters/recovery/hints.ts';
import type { CounterDefinition } from '../../core/definitions/types.ts';
import type { ItemKey } from '../../core/table.ts';
import { Connection } from '../simulation/store/connection.ts';
import { MemoryTable } from '../simulation/store/memory-table.ts';
import { Process } from '../simulation/world/process.ts';
import { World } from '../simulation/world/world.ts';

const CALLERS = 50;
const CALLS_EACH = 200;

const FILES: CounterDefinition = {
  kind: 'Counter',
  name: 'files',
  type: 'Quota',
  enforcement: 'Hybrid',
  overrides: new Map(),
};
const catalog = { counter: async () => FILES, lock: () => Promise.reject(new Error('no Lock')) };

test('10,000 adds and removes of reused ids end exact, on repeated and shuffled events', async () => {
  const world = new World(1);
  const { dice } = world;
  world.faults.rates.clear();
  const store = new MemoryTable(world, 'counters');
  const of = { counter: 'files', key: 'acme' };
  let events: ItemKey[] = [];
  store.listeners.push((changed) => {
    for (const key of changed) {
      if (!UNFINISHED_STATES.some((state) => state === store.get(key)?.state)) continue;
      do events.push(key);
      while (dice.chance(0.3));
    }
  });

  async function connect(name: string) {
    const process = new Process(world, name);
    const connection = new Connection(process);
    await connection.syncClock(store);
    const { storeClock } = connection;
    return { runtime: process.runtime, table: connection.table(store), storeClock };
  }

  await world.scheduler.run(async () => {
    const sidecars = [await connect('a'), await connect('b')].map((ports) =>
      createCounters({ ...ports, catalog }),
    );
    let calling = true;
    const consume = async (name: string) => {
      const ports = await connect(name);
      while (calling || events.length > 0) {
        events = dice.shuffled(events);
        expect(await applyHints(ports, events.splice(0, 400))).toEqual(new Map());
        await world.sleep(dice.between(50, 500));
      }
    };
    const consumers = [consume('first'), consume('second')];

    // Each caller has ids of its own, so it knows what they add up to.
    const live = new Map<string, bigint>();
    const callers = Array.from({ length: CALLERS }, async (_, caller) => {
      for (let calls = 0; calls < CALLS_EACH; calls++) {
        const entry = { ...of, id: `${caller}-${dice.whole(1, 6)}` };
        const sidecar = dice.pick(sidecars);
        if (dice.chance(0.45)) {
          expect(await sidecar.remove(entry)).toBe(live.delete(entry.id));
        } else {
          live.set(entry.id, live.get(entry.id) ?? BigInt(dice.whole(1, 9)));
          await sidecar.add({ ...entry, amount: live.get(entry.id) });
        }
      }
    });
    await Promise.all(callers);
    calling = false;
    await Promise.all(consumers);

    const total = [...live.values()].reduce((sum, amount) => sum + amount);
    expect(await sidecars[0]!.get(of)).toMatchObject({ bestEffort: total, eventual: total });
    const { entries } = await sidecars[1]!.list({ ...of, pageSize: 1000 });
    expect(new Map(entries.map(({ id, amount }) => [id, amount]))).toEqual(live);
  });
  expect(world.violations).toEqual([]);
});
