// Rare orders of events, scripted on virtual time.
import { describe, expect, test } from '@jest/globals';
import type { CounterPorts, Counters } from '../../core/counters/api.ts';
import { createCounters } from '../../core/counters/counters.ts';
import { bestEffortKey, entryKey, eventualKey } from '../../core/counters/items/layout.ts';
import { DECISION_WINDOW_MS } from '../../core/counters/limits.ts';
import { consumeBatch } from '../../core/counters/recovery/hints.ts';
import { sweep } from '../../core/counters/recovery/sweep.ts';
import { StoreError, type ThrottleCause } from '../../core/errors.ts';
import type { Table } from '../../core/table.ts';
import { SEATS, seats } from '../simulation/fleet/counters/callers.ts';
import { MemoryTable } from '../simulation/store/memory-table.ts';
import { Fleet } from '../simulation/world/fleet.ts';
import { World } from '../simulation/world/world.ts';

type Pod = CounterPorts & { counters: Counters };

/** Two pods without faults, which know the store's time exactly. */
function play(script: (world: World, a: Pod, b: Pod) => Promise<void>) {
  const world = new World(1);
  world.faults.rates.clear();
  const store = new MemoryTable(world, 'counters');
  const catalog = {
    counter: async () => seats({ limit: 10 }),
    lock: () => Promise.reject(new Error('counters read no Lock')),
  };
  const pods = new Fleet<Pod>(world, {
    name: 'pod',
    table: store,
    roundTripMs: () => 2,
    start({ runtime }, connection) {
      const { storeClock } = connection;
      storeClock.now = () => {
        const now = world.epochMs + world.now;
        return { earliest: Math.floor(now), latest: Math.ceil(now) };
      };
      const ports = { runtime, storeClock, table: connection.table(store) };
      return { ...ports, counters: createCounters({ ...ports, catalog }) };
    },
  });
  return world.scheduler.run(async () => {
    await script(world, (await pods.start()).service, (await pods.start()).service);
  });
}

test("an add whose reply is lost applies once, though its estimate of the store's time narrowed", () =>
  play(async (world, a, b) => {
    const entry = { ...SEATS, id: 'x' };
    const exact = a.storeClock.now.bind(a.storeClock);
    a.storeClock.now = () => ({ ...exact(), latest: exact().latest + 900 });
    const write = a.table.write.bind(a.table);
    const answers: unknown[] = [];
    const copies: Table['write'][] = [
      async () => {
        a.storeClock.now = exact;
        throw new StoreError('throttled', 'throttled');
      },
      async (copy) => {
        await write(copy);
        await world.sleep(DECISION_WINDOW_MS);
        answers.push(await b.counters.remove(entry));
        answers.push((await b.counters.add(entry)).created);
        answers.push(await b.counters.remove(entry));
        throw new StoreError('ambiguous', 'reply lost');
      },
    ];
    a.table.write = (copy) => (copies.shift() ?? write)(copy);

    await expect(a.counters.add(entry)).rejects.toThrow('reply lost');
    expect(answers).toEqual([true, true, true]);
    expect((await b.counters.get(SEATS)).used).toBe(0n);
  }));

describe("the stream's consumer, when its transactions are throttled without a reason", () => {
  const hot = { ...SEATS, id: 'x' };
  const other = { ...hot, key: 'other' };

  /** As DynamoDB does it: only a plain write is told why. */
  function throttle({ table }: Pod, pk: string, throttledBy: ThrottleCause) {
    const [write, transact] = [table.write.bind(table), table.transact.bind(table)];
    const refuse = (options = {}) =>
      Promise.reject(new StoreError('throttled', 'throttled', options));
    table.write = (one) => (one.key.pk === pk ? refuse({ throttledBy }) : write(one));
    table.transact = (actions, token) =>
      actions.some(({ key }) => key.pk === pk) ? refuse() : transact(actions, token);
  }

  test.each([
    ['count', eventualKey(hot).pk],
    ['entry', entryKey(hot).pk],
  ])('leaves a key to the sweep if the partition of its %s is hot', (_, pk) =>
    play(async (world, a, b) => {
      for (const entry of [hot, other]) await a.counters.add(entry);
      throttle(b, pk, 'partition');
      const startedAt = world.now;
      expect(await consumeBatch(b, [hot, other].map(entryKey))).toEqual(new Map());
      expect(world.now - startedAt).toBeLessThan(3_000);
      expect((await a.counters.get(other)).eventual).toBe(1n);
      expect((await a.counters.get(hot)).eventual).toBe(0n);
      expect(await sweep(a, { eager: true })).toMatchObject({ finished: 1, failed: 0 });
      expect((await a.counters.get(hot)).eventual).toBe(1n);
    }),
  );

  test('fails the record if the table is at its limit, and asking why changes nothing', () =>
    play(async (_, a, b) => {
      await a.counters.add(hot);
      throttle(b, entryKey(hot).pk, 'table');
      const failures = await consumeBatch(b, [entryKey(hot)]);
      expect([...failures]).toMatchObject([[0, { fault: 'throttled' }]]);
      expect(await a.table.get(eventualKey(hot))).toBeUndefined();
    }));
});

test('a small key in use is healed within a minute of a recount that was throttled', () =>
  play(async (world, a, b) => {
    const doubt = async () => (await a.table.get(bestEffortKey(SEATS)))?.doubt;
    let added = 0;
    const useAndSweep = async () => {
      await world.sleep(10_000);
      await a.counters.add({ ...SEATS, id: `${added++}` });
      await sweep(b, { eager: true });
    };
    // An add that is cut off before it reaches the count.
    const write = a.table.write.bind(a.table);
    a.table.write = (one) =>
      one.key.sk === 'count' ? Promise.reject(new StoreError('denied', 'cut off')) : write(one);
    await expect(a.counters.add({ ...SEATS, id: 'x' })).rejects.toThrow('cut off');
    a.table.write = write;
    await useAndSweep();

    const query = b.table.query.bind(b.table);
    const throttle = new StoreError('throttled', 'throttled', { throttledBy: 'partition' });
    b.table.query = (one) => (one.index ? query(one) : Promise.reject(throttle));
    await useAndSweep();
    b.table.query = query;
    expect(await doubt()).toBe(1);

    for (const endsAt = world.now + 45_000; world.now < endsAt;) await useAndSweep();
    expect(await doubt()).toBe(0);
    expect((await a.counters.get(SEATS)).bestEffort).toBe(BigInt(added + 1));
  }));
