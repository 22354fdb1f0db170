// Sidecars of both versions contend for the same keys. The order of the line is not promised here.
import { setTimeout as sleep } from 'node:timers/promises';
import { beforeAll, expect, test } from '@jest/globals';
import type { Hold, LockOptions, Tallylock } from '../../client/index.ts';
import { eventually } from '../rig/eventually.ts';
import { manifest } from '../rig/stack.ts';
import { times, useMixedStore } from './mixed-store.ts';
import { CURRENT, RELEASED } from './versions.ts';

const PATIENCE_MS = 170_000;

const f = useMixedStore([
  manifest('Lock', 'orders', { ttl: '10m' }),
  manifest('Lock', 'pool', { ttl: '10m', permits: 4 }),
  manifest('Lock', 'paths', { ttl: '10m', hierarchical: true }),
  manifest('Lock', 'hourly', { minInterval: '1h' }),
]);

/** Even places are released, and odd ones current. */
let apps: Tallylock[];
const appOf = (caller: number) => apps[caller % apps.length];

beforeAll(async () => {
  const pods = await times(4, (n) => f.startSidecar(n % 2 === 0 ? RELEASED : CURRENT));
  apps = pods.map(({ app }) => app);
});

/** Every sidecar gets both timed and attached callers. */
function take(caller: number, lock: string, keys: string | string[], more: LockOptions = {}) {
  const options = { waitMs: PATIENCE_MS, ...more };
  return Math.floor(caller / apps.length) % 2 === 0
    ? appOf(caller).lock(lock, keys, options)
    : appOf(caller).locks.acquire(lock, keys, options);
}

/** Records who is inside, as the apps see it. */
function criticalSection<T>() {
  const inside = new Set<{ what: T }>();
  const seen: T[][] = [];
  return {
    seen,
    async visit(hold: Hold, what: T, value?: string) {
      const visitor = { what };
      inside.add(visitor);
      seen.push([...inside].map((one) => one.what));
      await sleep(3);
      inside.delete(visitor);
      expect(await hold.release(value)).toBe('released');
    },
  };
}

/** Each holder of a mutex adds one to its value, so a lost or doubled turn shows. */
function mutexTurns(key: string) {
  const section = criticalSection<number>();
  return {
    turn: (hold: Hold) => section.visit(hold, hold.fencingToken, `${Number(hold.value ?? 0) + 1}`),
    async expectTurns(count: number) {
      expect(section.seen.filter((together) => together.length > 1)).toEqual([]);
      const tokens = section.seen.flat();
      expect(tokens).toEqual([...new Set(tokens)].sort((a, b) => a - b));
      for (const app of apps) {
        const state = await app.locks.inspect('orders', key);
        expect(state).toMatchObject({ value: `${count}`, version: count, holders: [] });
      }
    },
  };
}

const LINES = [
  { name: 'mixed', callerAt: (n: number) => n },
  { name: 'current, then released', callerAt: (n: number) => 2 * n + (n < 60 ? 1 : 0) },
  { name: 'released, then current', callerAt: (n: number) => 2 * n + (n < 60 ? 0 : 1) },
];

test.each(LINES)(
  'a long line is served whole, one at a time: $name',
  async ({ name, callerAt }) => {
    const { turn, expectTurns } = mutexTurns(name);
    const gate = await take(callerAt(79), 'orders', name);
    const join = (n: number) => take(callerAt(n), 'orders', name).then(turn);
    const front = times(60, join);
    await eventually(async () => {
      const { waiters } = await appOf(1).locks.inspect('orders', name);
      expect(waiters.length).toBeGreaterThanOrEqual(60);
    });
    const back = times(20, (n) => join(60 + n));
    const impatient = await times(8, (n) =>
      take(n, 'orders', name, { waitMs: 300 }).catch((error) => error.code),
    );
    expect(impatient).toEqual(Array(8).fill('busy'));
    await turn(gate);
    await Promise.all([front, back]);
    await expectTurns(81);
  },
  180_000,
);

test('released callers that keep the item crowded do not starve the tickets behind it', async () => {
  const { turn, expectTurns } = mutexTurns('tickets');
  const gate = await take(0, 'orders', 'tickets');
  const current = times(24, (n) => take(2 * n + 1, 'orders', 'tickets').then(turn));
  await eventually(async () => {
    expect((await appOf(1).locks.inspect('orders', 'tickets')).waiters).toHaveLength(24);
  });
  expect((await appOf(0).locks.inspect('orders', 'tickets')).waiters).toHaveLength(16);
  let [served, turns] = [false, 0];
  const released = times(8, async (n) => {
    for (; !served && turns < 400; turns++) await take(2 * n, 'orders', 'tickets').then(turn);
  });
  await turn(gate);
  await current;
  served = true;
  await released;
  expect(turns).toBeLessThan(400);
  await expectTurns(25 + turns);
}, 180_000);

test('callers that keep coming back, and single tries among them', async () => {
  const { turn, expectTurns } = mutexTurns('churn');
  let turns = 0;
  await times(24, async (caller) => {
    for (let round = 0; round < 4; round++) {
      const hold = await (caller < 16
        ? take(caller, 'orders', 'churn')
        : appOf(caller).tryLock('orders', 'churn', { waitMs: round * 100 }));
      if (hold) await turn(hold).then(() => turns++);
    }
  });
  expect(turns).toBeGreaterThanOrEqual(64);
  await expectTurns(turns);
}, 180_000);

test('a semaphore never gives out more than its permits', async () => {
  const { seen, visit } = criticalSection<number>();
  await times(48, async (caller) => {
    const permits = 1 + (caller % 3);
    await visit(await take(caller, 'pool', 'db', { permits }), permits);
  });
  expect(seen.filter((together) => together.reduce((sum, n) => sum + n) > 4)).toEqual([]);
}, 180_000);

test('a writer is alone, and readers of both versions share', async () => {
  const readers = await times(4, (caller) => take(caller, 'orders', 'page', { mode: 'shared' }));
  const { seen, visit } = criticalSection<string>();
  await Promise.all([
    times(40, async (caller) => {
      const mode = caller % 3 === 0 ? 'exclusive' : 'shared';
      await visit(await take(caller, 'orders', 'page', { mode }), mode);
    }),
    ...readers.map((hold) => visit(hold, 'shared')),
  ]);
  expect(seen.filter((modes) => modes.length > 1 && modes.includes('exclusive'))).toEqual([]);
}, 180_000);

test('a path excludes those above and under it, and batches exclude each other', async () => {
  const choices = [['db'], ['db/a'], ['db/b'], ['db/a/1'], ['db/b', 'db/a/1']];
  const { seen, visit } = criticalSection<string[]>();
  await times(25, async (caller) => {
    const keys = choices[caller % choices.length];
    await visit(await take(caller, 'paths', keys), keys);
  });
  const overlap = (paths: string[]) =>
    paths.some((a, i) => paths.some((b, j) => i !== j && `${a}/`.startsWith(`${b}/`)));
  expect(seen.filter((together) => overlap(together.flat()))).toEqual([]);
}, 180_000);

test.each([0, 1])('an owner re-enters through every sidecar, past a line (%i)', async (first) => {
  const key = `nested-${first}`;
  const outer = await take(first, 'orders', key);
  const line = times(20, (caller) => take(caller, 'orders', key).then((hold) => hold.release()));
  for (let caller = 0; caller < 8; caller++) {
    const inner = await take(caller, 'orders', key, { within: outer.id, waitMs: 0 });
    expect([inner.owner, inner.fencingToken]).toEqual([outer.owner, outer.fencingToken]);
    expect(await inner.release()).toBe('released');
  }
  expect(await outer.release()).toBe('released');
  await line;
});

test('a scheduled job runs once', async () => {
  const ran = await times(12, async (caller) => {
    const hold = await appOf(caller).tryLock('hourly', 'report');
    return hold?.release();
  });
  expect(ran.filter(Boolean)).toEqual(['released']);
});
