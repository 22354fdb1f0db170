import { expect, test } from '@jest/globals';
import { Batcher } from '../../core/counters/writing/batcher.ts';
import { sweep } from '../../core/counters/recovery/sweep.ts';
import { MAX_UNDECIDED, AddLimiter } from '../../core/counters/quota/add-limiter.ts';
import { StoreError } from '../../core/errors.ts';
import { eventually } from '../rig/eventually.ts';
import { admitted, BEST_EFFORT, ENTRY, times, useSetting } from './setting.ts';

const it = useSetting();

test('a burst that outlasts the decision window admits the limit, and writes nothing more', async () => {
  const of = it.declare({ limit: 5 });
  const counters = it.writer();
  it.proxy.resetCounts();
  const slow = it.proxy.inject({ kind: 'delay', on: { write: true, pk: BEST_EFFORT } });
  const adds = Promise.all(times(40, (n) => counters.add({ ...of, id: `${n}` })));
  await slow.struck;
  await eventually(async () => (await counters.list(of)).entries.length >= 5);
  it.advanceClock(20_000);
  await sweep(it.direct);
  await slow.clear();
  expect(admitted(await adds)).toBe(5);
  const written = it.proxy.requests({ write: true, pk: ENTRY }).flatMap(({ items }) => items);
  expect(new Set(written.map(({ sk }) => sk)).size).toBe(5);
  await it.expectSettlesAt(of, 5);
});

test('concurrent Strict adds share their reads as well as their transactions', async () => {
  const of = it.declare({ enforcement: 'Strict' });
  const counters = it.writer();
  it.proxy.resetCounts();
  expect(admitted(await Promise.all(times(200, (n) => counters.add({ ...of, id: `${n}` }))))).toBe(
    200,
  );
  expect(it.proxy.count({ pk: /^quota#/ })).toBeLessThanOrEqual(200 / 4);
});

test.each([
  [3n, 3],
  [20n, 8],
  [400n, 50],
  [1_000_000n, MAX_UNDECIDED],
])('with room for %s, %s adds are undecided at a time', async (limit, width) => {
  const limiter = new AddLimiter(() => 0n);
  let inside = 0;
  let most = 0;
  const add = async () => {
    most = Math.max(most, ++inside);
    await new Promise(setImmediate);
    inside--;
    return 'done';
  };
  const results = await Promise.all(times(1_000, () => limiter.run(1n, limit, add)));
  expect(results).toEqual(times(1_000, () => 'done'));
  expect(most).toBe(width);
});

test('in an outage, adds that wait for room do not each wait it out in turn', async () => {
  const limiter = new AddLimiter(() => 0n);
  let attempts = 0;
  const add = () => Promise.reject(new StoreError('throttled', `attempt ${++attempts}`));
  const results = await Promise.allSettled(times(50, () => limiter.run(1n, 1n, add)));
  expect(results.filter(({ status }) => status === 'rejected')).toHaveLength(50);
  expect(attempts).toBe(2);
  expect(await limiter.run(1n, 1n, async () => 'done')).toBe('done');
});

test('in an outage, queued calls do not each wait it out in turn', async () => {
  let attempts = 0;
  const batcher = new Batcher(it.direct.runtime.clock, 10, () =>
    Promise.reject(new StoreError('ambiguous', `attempt ${++attempts}`)),
  );
  const results = await Promise.allSettled(times(500, (n) => batcher.submit(n)));
  expect(results.filter(({ status }) => status === 'rejected')).toHaveLength(500);
  expect(attempts).toBe(1);
});
