// A sidecar dies between writing an entry and raising the best-effort count, and the sweep puts
// that count right. Each step is followed by the key's items.
import { expect, test } from '@jest/globals';
import { createCounters } from '../../core/counters/counters.ts';
import { entryKey } from '../../core/counters/items/layout.ts';
import { applyHints } from '../../core/counters/recovery/hints.ts';
import { sweep } from '../../core/counters/recovery/sweep.ts';
import { Connection } from '../simulation/store/connection.ts';
import { MemoryTable } from '../simulation/store/memory-table.ts';
import { Process } from '../simulation/world/process.ts';
import { World } from '../simulation/world/world.ts';

const world = new World(1);
world.faults.rates.clear();
const table = new MemoryTable(world, 'counters');
const acme = { counter: 'projects', key: 'acme' };
const quota = { kind: 'Counter', type: 'Quota', enforcement: 'Hybrid', limit: 10 } as const;
const catalog = {
  counter: async (name: string) => ({ ...quota, name, overrides: new Map() }),
  lock: () => Promise.reject(new Error('no Lock is declared')),
};

async function start(name: string) {
  const process = new Process(world, name);
  const connection = new Connection(process);
  await connection.syncClock(table);
  const { storeClock } = connection;
  const ports = { runtime: process.runtime, table: connection.table(table), storeClock };
  return { process, ports, counters: createCounters({ ...ports, catalog }) };
}

function items() {
  const lines = [...table.items.values()].map(({ pk, sk, state, count, upk }) => {
    const item = state ? `${sk}: ${state}` : `${String(pk).split('#').at(-1)} = ${count}`;
    return String(upk).startsWith('due#') ? `${item}, due` : item;
  });
  return lines.sort().join(' | ');
}

test('a count that a crash left low is healed', () =>
  world.scheduler.run(async () => {
    const [sidecar, consumer] = [await start('sidecar'), await start('consumer')];
    const deliver = (id: string) => applyHints(consumer.ports, [entryKey({ ...acme, id })]);

    // An add writes its entry, then raises the best-effort count. "Due" items are in the index.
    await sidecar.counters.add({ ...acme, id: 'a' });
    expect(items()).toBe('a: pending, due | best-effort = 1');

    // The stream delivers the entry, and one transaction puts it into the eventual count.
    await deliver('a');
    expect(items()).toBe('a: counted | best-effort = 1 | eventual = 1');

    // The sidecar dies as the entry of its next add is stored.
    table.listeners.push(() => sidecar.process.kill());
    void sidecar.counters.add({ ...acme, id: 'b' });
    await world.sleep(1_000);
    expect(items()).toBe('a: counted | b: pending, due | best-effort = 1 | eventual = 1');

    // The consumer waits out the add's 5 s and counts the entry. The counts differ: the key is due.
    await deliver('b');
    expect(items()).toBe('a: counted | b: counted | best-effort = 1 | eventual = 2, due');

    // The sweep finds the key in the index, and corrects the best-effort count.
    await world.sleep(10_000);
    expect(await sweep(consumer.ports)).toMatchObject({ healed: 1 });
    expect(items()).toBe('a: counted | b: counted | best-effort = 2 | eventual = 2');
  }));
