import { describe, expect, test } from '@jest/globals';
import { bestEffortKey, entryKey, eventualKey } from '../../core/counters/items/layout.ts';
import { sweep } from '../../core/counters/recovery/sweep.ts';
import { eventually } from '../rig/eventually.ts';
import { BEST_EFFORT, ENTRY, MODES, times, useSetting } from './setting.ts';

const it = useSetting();

const COUNT_WRITE = { write: true, pk: BEST_EFFORT };
const ENTRY_WRITE = { write: true, pk: ENTRY };

/** Ends a call on the spot, as a crash would. */
const CRASH = { kind: 'error', type: 'AccessDeniedException', times: 1 } as const;

describe.each(MODES)('%s', (enforcement) => {
  test.each(['lose-reply', 'lose-request', 'late', 'conflict', 'throttle'] as const)(
    'with "%s" on each write in turn, callers get the same answers',
    async (kind) => {
      for (let skip = 0; ; skip++) {
        const of = it.declare({ enforcement, limit: 3 });
        const counters = it.writer();
        const fault = it.proxy.inject({ kind, on: { write: true }, skip, times: 1 });
        const answers = [
          await counters.add({ ...of, id: 'a', amount: 2n }),
          await counters.add({ ...of, id: 'b', ttlMs: 600_000 }),
          await counters.confirm({ ...of, id: 'b' }),
          await counters.remove({ ...of, id: 'a' }),
        ];
        expect(answers).toMatchObject([{ used: 2n }, { status: 'admitted' }, 'confirmed', true]);
        expect(await sweep(it.ports, { eager: true })).toMatchObject({ failed: 0, healed: 0 });
        await fault.clear();
        expect(await it.counts(of)).toEqual([1, 1]);
        const { entries } = await counters.list(of);
        expect(entries).toEqual([{ id: 'b', amount: 1n }]);
        if (fault.hits.length > 0) continue;
        return expect(skip).toBeGreaterThan(4);
      }
    },
  );

  test('a write that was refused on resending cannot land once there is room', async () => {
    const of = it.declare({ enforcement, limit: 1 });
    const other = it.writer(it.direct);
    const late = it.proxy.inject({ kind: 'late', on: COUNT_WRITE, times: 1 });
    const resend = it.proxy.inject({ kind: 'delay', on: COUNT_WRITE, times: 1 });
    const add = it.writer().add({ ...of, id: 'loser' });
    await resend.struck;
    await other.add({ ...of, id: 'winner' });
    await resend.clear();
    expect(await add).toMatchObject({ status: 'limit-reached' });
    await other.remove({ ...of, id: 'winner' });
    await late.clear();
    expect(await it.counts(of)).toEqual([0, 0]);
    await it.expectSettlesAt(of, 0);
  });

  test('an item of a newer format is refused and left alone', async () => {
    const of = it.declare({ enforcement });
    await it.tamper(entryKey({ ...of, id: 'a' }), { v: 2 });
    await expect(it.writer().add({ ...of, id: 'a' })).rejects.toThrow('has format 2');
    await it.tamper(bestEffortKey(of), { v: 2 });
    await expect(it.writer().add({ ...of, id: 'b' })).rejects.toThrow('has format 2');
    expect(await it.direct.table.get(bestEffortKey(of))).toEqual({ ...bestEffortKey(of), v: 2 });
  });
});

test('an entry that is about to be refused is never counted, nor reported to a duplicate', async () => {
  const of = it.declare({ limit: 1 });
  const other = it.writer(it.direct);
  const held = it.proxy.inject({ kind: 'delay', on: COUNT_WRITE, times: 1 });
  const add = it.writer().add({ ...of, id: 'loser' });
  await held.struck;
  await other.add({ ...of, id: 'winner' });
  const duplicate = other.add({ ...of, id: 'loser' });
  const sweeping = sweep(it.direct, { eager: true });
  await eventually(async () => (await it.counts(of))[1] === 1);
  await held.clear();
  expect([await add, await duplicate]).toMatchObject(times(2, () => ({ status: 'limit-reached' })));
  await sweeping;
  expect(await it.counts(of)).toEqual([1, 1]);
});

test('a withdrawal whose reply is lost is still a refusal', async () => {
  const of = it.declare({ limit: 1 });
  const lost = it.proxy.inject({ kind: 'lose-reply', on: ENTRY_WRITE, skip: 1, times: 1 });
  const held = it.proxy.inject({ kind: 'delay', on: COUNT_WRITE, times: 1 });
  const add = it.writer().add({ ...of, id: 'loser' });
  await held.struck;
  await it.writer(it.direct).add({ ...of, id: 'winner' });
  await held.clear();
  expect(await add).toMatchObject({ status: 'limit-reached' });
  expect(lost.hits).toHaveLength(1);
  await it.expectSettlesAt(of, 1);
});

test('a refused add does not hide the removal that left the count low', async () => {
  const of = it.declare({ limit: 3 });
  const counters = it.writer();
  await counters.add({ ...of, id: 'kept', amount: 2n });
  await it.expectSettlesAt(of, 2);
  it.proxy.inject({ ...CRASH, on: COUNT_WRITE });
  await expect(counters.add({ ...of, id: 'reused' })).rejects.toThrow('AccessDenied');
  it.advanceClock(10_000);
  await counters.remove({ ...of, id: 'reused' });
  expect(await it.counts(of)).toEqual([1, 2]);

  // The key is full for a moment, through no entry that the sweep would come across.
  const held = it.proxy.inject({ kind: 'delay', on: COUNT_WRITE, times: 1 });
  const add = counters.add({ ...of, id: 'reused' });
  await held.struck;
  await it.tamper(bestEffortKey(of), { count: 3 });
  await held.clear();
  expect(await add).toMatchObject({ status: 'limit-reached' });
  await it.tamper(bestEffortKey(of), { count: 1 });
  await it.expectSettlesAt(of, 2);
});

test('an add that stalls past its window agrees with the duplicate that gave up on it', async () => {
  const of = it.declare({ limit: 1 });
  const other = it.writer(it.direct);
  const held = it.proxy.inject({ kind: 'delay', on: COUNT_WRITE, times: 1 });
  const add = it.writer().add({ ...of, id: 'slow' });
  await held.struck;
  await other.add({ ...of, id: 'quick' });
  it.advanceClock(10_000);
  expect(await other.add({ ...of, id: 'slow' })).toMatchObject({ status: 'admitted' });
  await held.clear();
  expect(await add).toMatchObject({ status: 'admitted' });
  await it.expectSettlesAt(of, 2);
});

test('an add cut off before the count leaves it low; the eventual count guards, then heals it', async () => {
  const of = it.declare({ limit: 3 });
  const counters = it.writer();
  it.proxy.inject({ ...CRASH, on: COUNT_WRITE });
  await expect(counters.add({ ...of, id: 'a', amount: 3n })).rejects.toThrow('AccessDenied');
  it.advanceClock(15_000);
  await sweep(it.direct);
  expect(await it.counts(of)).toEqual([0, 3]);
  expect(await counters.add({ ...of, id: 'b' })).toMatchObject({ status: 'limit-reached' });
  await it.expectSettlesAt(of, 3);
});

test.each([
  ['before it lowered the count', { on: COUNT_WRITE }, 1],
  ['after it lowered the count', { on: ENTRY_WRITE, skip: 1 }, 0],
])('a remove cut off %s is finished by its retry, never high', async (_when, aim, left) => {
  const of = it.declare();
  const counters = it.writer();
  for (const id of ['a', 'b']) await counters.add({ ...of, id });
  await it.expectSettlesAt(of, 2);
  it.proxy.inject({ ...CRASH, ...aim });
  await expect(counters.remove({ ...of, id: 'a' })).rejects.toThrow('AccessDenied');
  it.advanceClock(10_000);
  expect(await counters.remove({ ...of, id: 'a' })).toBe(false);
  expect(await it.counts(of)).toEqual([left, 2]);
  await it.expectSettlesAt(of, 1);
});

test.each([
  ['add', 'c', 3],
  ['remove', 'a', 1],
] as const)(
  'a stalled %s does not move a count that was healed meanwhile',
  async (call, id, sum) => {
    const of = it.declare();
    const counters = it.writer();
    for (const first of ['a', 'b']) await counters.add({ ...of, id: first });
    const held = it.proxy.inject({ kind: 'delay', on: COUNT_WRITE, times: 1 });
    const stalled = counters[call]({ ...of, id });
    await held.struck;
    await it.expectSettlesAt(of, sum);
    await held.clear();
    await stalled;
    expect(await it.counts(of)).toEqual([sum, sum]);
  },
);

test.each(['add', 'remove'] as const)(
  'a slow %s whose trace was erased fails, and does not act twice or deny acting',
  async (call) => {
    const entry = { ...it.declare(), id: 'a' };
    const other = it.writer(it.direct);
    if (call === 'remove') await other.add(entry);
    it.proxy.inject({ kind: 'lose-reply', on: ENTRY_WRITE, times: 1 });
    const resend = it.proxy.inject({ kind: 'delay', on: ENTRY_WRITE, times: 1 });
    const slow = it.writer()[call](entry);
    await resend.struck;
    it.advanceClock(10_000);
    await other.remove(entry);
    await other.add(entry);
    await other.remove(entry);
    await Promise.all([
      expect(slow).rejects.toMatchObject({ code: 'unavailable' }),
      resend.clear(),
    ]);
    await it.expectSettlesAt(entry, 0);
  },
);

test('healing yields to a remove that starts during its recount', async () => {
  const of = it.declare();
  const counters = it.writer(it.direct);
  await counters.add({ ...of, id: 'a' });
  await counters.add({ ...of, id: 'b' });
  await it.tamper(bestEffortKey(of), { count: 1 });
  await sweep(it.direct, { eager: true });
  it.advanceClock(10_000);
  const held = it.proxy.inject({ kind: 'delay', on: { write: true, pk: eventualKey(of).pk } });
  const healing = sweep(it.ports);
  await held.struck;
  await counters.remove({ ...of, id: 'a' });
  await held.clear();
  expect(await healing).toMatchObject({ healed: 0, failed: 0 });
  expect(await it.counts(of)).toEqual([0, 2]);
  await it.expectSettlesAt(of, 1);
});

test('a call in flight during a heal still counts once, with no error', async () => {
  const of = it.declare();
  await it.writer().add({ ...of, id: 'a' });
  await it.tamper(bestEffortKey(of), { count: 0 });
  const held = it.proxy.inject({ kind: 'delay', on: ENTRY_WRITE, times: 1 });
  const add = it.writer().add({ ...of, id: 'b' });
  await held.struck;
  await it.expectSettlesAt(of, 1);
  await held.clear();
  expect(await add).toMatchObject({ status: 'admitted', used: 2n });
});

test('marks of past writers are dropped, and their late writes still cannot land', async () => {
  const of = it.declare();
  const late = it.proxy.inject({ kind: 'late', on: COUNT_WRITE, times: 1 });
  for (let n = 0; n < 40; n++) {
    await it.writer().add({ ...of, id: `${n}` });
    it.advanceClock(5_000);
  }
  await late.clear();
  expect(await it.counts(of)).toEqual([40, 0]);
  it.proxy.resetCounts();
  await it.writer().add({ ...of, id: 'last' });
  expect(it.proxy.writeUnits(COUNT_WRITE)).toBe(it.proxy.count(COUNT_WRITE));
  await it.expectSettlesAt(of, 41);
});
