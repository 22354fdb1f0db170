// A best-effort count that may be low: what callers are told meanwhile, and how it is put right.
import { describe, expect, test } from '@jest/globals';
import type { CounterKey } from '../../core/counters/api.ts';
import { bestEffortKey, entryKey, eventualKey } from '../../core/counters/items/layout.ts';
import { MAX_MARKS } from '../../core/counters/items/marks.ts';
import { consumeBatch } from '../../core/counters/recovery/hints.ts';
import { sweep } from '../../core/counters/recovery/sweep.ts';
import { admitted, BEST_EFFORT, ENTRY, MODES, times, useSetting } from './setting.ts';

const it = useSetting();

const COUNT_WRITE = { write: true, pk: BEST_EFFORT };

/** Ends a call on the spot, as a crash would. */
const CRASH = { kind: 'error', type: 'AccessDeniedException', times: 1 } as const;

const now = () => it.direct.storeClock.now().latest;

async function fill(of: CounterKey, prefix: string, count: number) {
  const counters = it.writer();
  return admitted(await Promise.all(times(count, (n) => counters.add({ ...of, id: prefix + n }))));
}

test.each(MODES)('%s fills a key exactly after a remove lowered it twice', async (enforcement) => {
  const of = it.declare({ limit: 4 });
  await fill(of, 'old', 3);
  await it.expectSettlesAt(of, 3);
  it.proxy.inject({ ...CRASH, on: { write: true, pk: ENTRY }, skip: 1 });
  await expect(it.writer().remove({ ...of, id: 'old0' })).rejects.toThrow('AccessDenied');
  it.advanceClock(10_000);
  await it.writer().remove({ ...of, id: 'old0' });
  expect(await it.counts(of)).toEqual([1, 3]);
  it.change(of, { enforcement });
  expect(await fill(of, 'new', 10)).toBe(2);
  await it.expectSettlesAt(of, 4);
});

test('Strict leaves room for a Hybrid add that was cut off and that nobody has found', async () => {
  const of = it.declare({ limit: 3 });
  await fill(of, 'old', 1);
  it.proxy.inject({ ...CRASH, on: COUNT_WRITE });
  await expect(it.writer().add({ ...of, id: 'cut' })).rejects.toThrow('AccessDenied');
  it.advanceClock(10_000);
  it.change(of, { enforcement: 'Strict' });
  expect(await fill(of, 'new', 10)).toBe(1);
  await it.expectSettlesAt(of, 3);
});

test('on a key too large to recount, Strict goes by the eventual count too', async () => {
  const of = it.declare({ limit: 6 });
  await fill(of, 'old', 4);
  await it.expectSettlesAt(of, 4);
  await it.tamper(bestEffortKey(of), { count: 1, restsFrom: now() + 600_000 });
  it.change(of, { enforcement: 'Strict' });
  expect(await fill(of, 'new', 2)).toBe(2);
  expect(await it.direct.table.get(bestEffortKey(of))).toMatchObject({ count: 3, doubt: 3 });
  await it.expectSettlesAt(of, 6);
});

/** Each takes `growth` more of a key that has the entry `old0`, of 1. */
describe.each([
  ['Add', (of, growth) => it.writer().add({ ...of, id: 'new', amount: growth })],
  ['AddAll', (of, growth) => it.writer().addAll([{ ...of, id: 'new', amount: growth }])],
  ['Resize', (of, growth) => it.writer().resize({ ...of, id: 'old0', amount: 1n + growth })],
])('%s', (_, grow) => {
  test('waits out the pause of a recount whose process died', async () => {
    const of = it.declare();
    await fill(of, 'old', 1);
    const pausedUntil = now() + 500;
    await it.tamper(bestEffortKey(of), { pausedUntil });
    expect(await grow(of, 1n)).toMatchObject({ status: 'admitted' });
    expect(now()).toBeGreaterThanOrEqual(pausedUntil);
  });

  test.each([
    [1, 'admitted'],
    [2, 'limit-reached'],
  ])('has a count in doubt recounted: with %s entries, %s', async (entries, status) => {
    const of = it.declare({ limit: 3 });
    await fill(of, 'old', entries);
    await it.tamper(bestEffortKey(of), { count: 1, doubt: 1 });
    expect(await grow(of, 2n)).toMatchObject({ status });
  });
});

describe('a writer that finds no room for its mark', () => {
  async function crowdedKey() {
    const of = it.declare({ limit: 2 });
    const marks = times(MAX_MARKS, (n) => [`w:${n}`, { s: (now() + 600_000) * 1000 }]);
    await it.tamper(bestEffortKey(of), { v: 1, ...Object.fromEntries(marks) });
    return of;
  }

  test('leaves an entry that others need not wait for', async () => {
    const of = await crowdedKey();
    await fill(of, 'a', 1);
    expect(await it.direct.table.get(entryKey({ ...of, id: 'a0' }))).toMatchObject({
      state: 'admitted',
    });
  });

  test.each(['lose-reply', 'lose-request', 'late'] as const)(
    'counts once under "%s"',
    async (kind) => {
      const of = await crowdedKey();
      const counters = it.writer();
      const faults = [it.proxy.inject({ kind, on: COUNT_WRITE, times: 1 })];
      expect(await counters.add({ ...of, id: 'a' })).toMatchObject({ created: true });
      await counters.add({ ...of, id: 'b' });
      faults.push(it.proxy.inject({ kind, on: COUNT_WRITE, times: 1 }));
      expect(await counters.remove({ ...of, id: 'b' })).toBe(true);
      for (const fault of faults) await fault.clear();
      expect(faults.map(({ hits }) => hits.length)).toEqual([1, 1]);
      expect(await fill(of, 'new', 5)).toBe(1);
      await it.expectSettlesAt(of, 2);
    },
  );
});

test('the consumer leaves a key on a hot partition to the sweep, and holds up no other', async () => {
  const [hot, other] = [it.declare(), it.declare()];
  for (const key of [hot, other]) await fill(key, 'a', 1);
  const throttle = it.proxy.inject({ kind: 'throttle', on: { pk: eventualKey(hot).pk } });
  const hints = [hot, other].map((of) => entryKey({ ...of, id: 'a0' }));
  expect(await consumeBatch(it.ports, hints)).toEqual(new Map());
  expect([await it.counts(hot), await it.counts(other)]).toEqual([
    [1, 0],
    [1, 1],
  ]);
  await throttle.clear();
  await sweep(it.direct, { eager: true });
  expect(await it.counts(hot)).toEqual([1, 1]);
});
