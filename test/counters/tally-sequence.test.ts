import { describe, expect, test } from '@jest/globals';
import { tallyKey } from '../../core/counters/items/layout.ts';
import { MAX_MARKS } from '../../core/counters/items/marks.ts';
import { MAX_COUNT, MAX_SHARD_COUNT } from '../../core/counters/limits.ts';
import { times, useSetting } from './setting.ts';

const it = useSetting();

const used = async (of: { counter: string; key: string }) => (await it.writer().get(of)).used;

describe('Tally', () => {
  test.each(['lose-reply', 'lose-request', 'late'] as const)(
    'is exact under "%s"',
    async (kind) => {
      const of = it.declare({ type: 'Tally', shards: 2 });
      let writes = 0;
      const fault = it.proxy.inject({ kind, on: ({ write }) => write && ++writes % 2 === 1 });
      const counters = it.writer();
      for (const amount of [5n, -7n, 0n, undefined]) await counters.increment({ ...of, amount });
      await fault.clear();
      expect(fault.hits.length).toBeGreaterThan(3);
      expect(await used(of)).toBe(-1n);
    },
  );

  test('changing the number of shards loses nothing', async () => {
    const of = it.declare({ type: 'Tally' });
    for (const shards of [64, 1, 8, undefined]) {
      it.change(of, { shards });
      await Promise.all(times(5, () => it.writer().increment(of)));
    }
    expect(await used(of)).toBe(20n);
  });

  test('a writer that outlives its table still counts where readers look', async () => {
    const of = it.declare({ type: 'Tally', shards: 64 });
    const { runtime, table } = it.direct;
    const random = { id: (length: number) => runtime.random.id(length), fraction: () => 0.5 };
    const counters = it.writer({ ...it.direct, runtime: { ...runtime, random } });
    await counters.increment(of);
    for (const part of ['width', 32] as const) {
      await table.write({ op: 'delete', key: tallyKey(of, part) });
    }
    await counters.increment({ ...of, amount: 7n });
    expect(await used(of)).toBe(7n);
  });

  test.each([undefined, 2])('with shards: %s, goes round a throttled item', async (shards) => {
    const of = it.declare({ type: 'Tally', shards });
    const on = { write: true, pk: tallyKey(of, 0).pk };
    const throttle = it.proxy.inject({ kind: 'throttle', on });
    await Promise.all(times(24, () => it.writer().increment(of)));
    expect(throttle.hits.length).toBeGreaterThan(0);
    expect(await used(of)).toBe(24n);
  });

  test.each([
    ['partition', 2],
    ['table', undefined],
  ] as const)('a throttle by the %s leaves it with the width %s', async (cause, width) => {
    const of = it.declare({ type: 'Tally' });
    it.proxy.inject({ kind: 'throttle', cause, on: { write: true }, times: 1 });
    await it.writer().increment(of);
    expect((await it.direct.table.get(tallyKey(of, 'width')))?.width).toBe(width);
    expect(await used(of)).toBe(1n);
  });

  test.each([
    ['has room', 2],
    ['is full', undefined],
  ] as const)('conflicts on a table that %s leave it with the width %s', async (table, width) => {
    const of = it.declare({ type: 'Tally' });
    it.proxy.inject({ kind: 'conflict', on: { write: true, pk: tallyKey(of, 0).pk }, times: 7 });
    if (table === 'is full') {
      const on = { write: true, pk: tallyKey(of, 'width').pk };
      it.proxy.inject({ kind: 'throttle', cause: 'table', on, times: 1 });
    }
    await it.writer().increment(of);
    expect((await it.direct.table.get(tallyKey(of, 'width')))?.width).toBe(width);
    expect(await used(of)).toBe(1n);
  });

  test('writers that outrun the rate of one item lose nothing and see no error', async () => {
    const of = it.declare({ type: 'Tally' });
    // A fiftieth of DynamoDB's rate, which this process can be sure to exceed.
    it.proxy.setRules({ writeUnitsPerSecond: 20 });
    it.proxy.resetCounts();
    const writers = times(12, () => it.writer());
    await Promise.all(
      writers.map(async (counters) => {
        for (let n = 0; n < 15; n++) await counters.increment(of);
      }),
    );
    expect(it.proxy.requests().some(({ error }) => error?.includes('Throughput'))).toBe(true);
    expect(await used(of)).toBe(180n);
  });

  test('a crowd of writers leaves a shard of bounded size', async () => {
    const of = it.declare({ type: 'Tally' });
    for (let n = 0; n < 110; n++) await it.writer().increment(of);
    const shard = await it.direct.table.get(tallyKey(of, 0));
    expect(Object.keys(shard!).filter((name) => name.startsWith('w:')).length).toBeLessThanOrEqual(
      MAX_MARKS,
    );
    expect(await used(of)).toBe(110n);
  });

  test('only the increment that would overflow fails', async () => {
    const of = it.declare({ type: 'Tally' });
    const counters = it.writer();
    await counters.increment({ ...of, amount: MAX_SHARD_COUNT - 2n });
    const results = await Promise.allSettled(
      [1n, 5n, 1n].map((amount) => counters.increment({ ...of, amount })),
    );
    expect(results).toMatchObject([
      { status: 'fulfilled' },
      { reason: { code: 'out_of_range' } },
      { status: 'fulfilled' },
    ]);
    await expect(counters.increment({ ...of, amount: -MAX_COUNT })).rejects.toThrow(
      'it must be from',
    );
    expect(await used(of)).toBe(MAX_SHARD_COUNT);
  });
});

describe('Sequence', () => {
  test('blocks never overlap, and rise in real time across writers, despite lost replies', async () => {
    const of = it.declare({ type: 'Sequence' });
    const writers = times(3, () => it.writer());
    expect(await writers[0]!.next(of)).toEqual({ first: 1n, last: 1n });
    let writes = 0;
    it.proxy.inject({ kind: 'lose-reply', on: ({ write }) => write && ++writes % 4 === 0 });
    const given: bigint[] = [];
    let highest = 1n;
    const callers = times(9, async (caller) => {
      for (let n = 1; n <= 5; n++) {
        const before = highest;
        const { first, last } = await writers[caller % 3]!.next({ ...of, count: BigInt(n) });
        expect(first > before).toBe(true);
        for (let number = first; number <= last; number++) given.push(number);
        if (last > highest) highest = last;
      }
    });
    await Promise.all(callers);
    expect(new Set(given).size).toBe(9 * 15);
    expect(await used(of)).toBe(highest);
  });

  test('begins at start, skips ahead when start is raised, and never goes back', async () => {
    const of = it.declare({ type: 'Sequence', start: 1000 });
    const writers = times(3, () => it.writer());
    const takeThree = async () =>
      (await Promise.all(writers.map((w) => w.next(of)))).map(({ first }) => first).sort();
    expect(await takeThree()).toEqual([1000n, 1001n, 1002n]);
    it.change(of, { start: 5000 });
    expect(await takeThree()).toEqual([5000n, 5001n, 5002n]);
    it.change(of, { start: 7 });
    expect(await takeThree()).toEqual([5003n, 5004n, 5005n]);
  });

  test('runs to the last 64-bit number, and refuses only the block that would pass it', async () => {
    const of = it.declare({ type: 'Sequence' });
    const counters = it.writer();
    await counters.next({ ...of, count: MAX_COUNT - 1n });
    const results = await Promise.allSettled(
      [2n, 1n].map((count) => counters.next({ ...of, count })),
    );
    expect(results).toMatchObject([
      { reason: { code: 'out_of_range' } },
      { value: { first: MAX_COUNT, last: MAX_COUNT } },
    ]);
    await expect(counters.next({ ...of, count: 0n })).rejects.toThrow('count is 0');
  });
});
