import { describe, expect, test } from '@jest/globals';
import { periodAt } from '../../core/counters/periods/calendar.ts';
import { audit, quotaKeys } from '../../core/counters/recovery/audit.ts';
import { toDefinition } from '../../core/manifests/resource.ts';
import { subjectOfItem, subjectsOf } from '../../sidecar/dispatch/subjects.ts';
import { admitted, MODES, times, useSetting } from '../counters/setting.ts';
import { eventually } from '../rig/eventually.ts';
import { manifest } from '../rig/stack.ts';

const it = useSetting();
const HOUR = 3_600_000;
const DAY = 24 * HOUR;
const MONTHLY = { period: 'Month', timeZone: 'Europe/Berlin' } as const;

const now = () => it.direct.storeClock.now().earliest;

/** Moves the store's time to this long before the next end of a month, and returns that end. */
function goToMonthEnd(beforeMs: number) {
  const { end } = periodAt('Month', MONTHLY.timeZone, now() + beforeMs);
  it.advanceClock(end - beforeMs - now());
  return end;
}

test.each([
  ['Month', undefined, '2028-02-29T23:59:59.999Z', '2028-02-01T00:00Z', '2028-03-01T00:00Z'],
  ['Month', 'Europe/Berlin', '2027-03-31T21:59Z', '2027-02-28T23:00Z', '2027-03-31T22:00Z'],
  ['Week', 'Pacific/Auckland', '2027-01-03T10:59Z', '2026-12-27T11:00Z', '2027-01-03T11:00Z'],
  ['Day', 'Europe/Berlin', '2027-03-28T12:00Z', '2027-03-27T23:00Z', '2027-03-28T22:00Z'],
  ['Day', 'Europe/Berlin', '2027-10-31T12:00Z', '2027-10-30T22:00Z', '2027-10-31T23:00Z'],
  // Midnight is skipped in the first, and comes twice in the second.
  ['Day', 'America/Havana', '2025-03-09T12:00Z', '2025-03-09T05:00Z', '2025-03-10T04:00Z'],
  ['Day', 'America/Havana', '2025-11-02T12:00Z', '2025-11-02T04:00Z', '2025-11-03T05:00Z'],
  ['Hour', 'Europe/Berlin', '2027-10-31T00:30Z', '2027-10-31T00:00Z', '2027-10-31T01:00Z'],
  ['Hour', 'Europe/Berlin', '2027-10-31T01:30Z', '2027-10-31T01:00Z', '2027-10-31T02:00Z'],
  ['Hour', 'Asia/Kathmandu', '2027-01-01T00:00Z', '2026-12-31T23:15Z', '2027-01-01T00:15Z'],
] as const)('the %s in %s at %s runs from %s to %s', (unit, zone, time, start, end) => {
  const edges = { start: Date.parse(start), end: Date.parse(end) };
  expect(periodAt(unit, zone, Date.parse(time))).toMatchObject(edges);
});

test.each(['Hour', 'Day'] as const)(
  'each %s follows the last where clocks move by half an hour',
  (unit) => {
    for (const from of ['2027-04-02', '2027-10-01']) {
      const names = new Set<string>();
      let period = periodAt(unit, 'Australia/Lord_Howe', Date.parse(from));
      for (let n = 0; n < 72; n++) {
        const next = periodAt(unit, 'Australia/Lord_Howe', period.end);
        expect(next.start).toBe(period.end);
        names.add((period = next).name);
      }
      expect(names.size).toBe(72);
    }
  },
);

describe.each(MODES)('%s', (enforcement) => {
  test('a key starts from zero, keeps its plan, and its last month can still be read', async () => {
    const of = it.declare({ ...MONTHLY, enforcement, limit: 1, plans: new Map([['pro', 2]]) });
    const counters = it.writer();
    const end = goToMonthEnd(DAY);
    await counters.setLimit({ ...of, plan: 'pro' });
    const results = await Promise.all(times(3, (n) => counters.add({ ...of, id: `old-${n}` })));
    expect(admitted(results)).toBe(2);
    for (const { resetsInMs } of results) expect(resetsInMs! / DAY).toBeCloseTo(1, 2);

    it.advanceClock(2 * DAY);
    expect((await counters.listKeys(of)).keys).toMatchObject([
      { used: 0n, limit: 2n, plan: 'pro' },
    ]);
    expect(await counters.add({ ...of, id: 'old-0' })).toMatchObject({
      created: true,
      used: 1n,
      limit: 2n,
    });
    const last = { ...of, at: end - 1 };
    const [billed] = (await counters.list(last)).entries.filter(({ id }) => id !== 'old-0');
    expect(await counters.remove({ ...of, id: billed!.id })).toBe(false);
    await expect(counters.confirm({ ...of, id: billed!.id, amount: 9n })).rejects.toThrow(
      'period is over',
    );
    expect(await counters.get(last)).toMatchObject({ used: 2n, resetsInMs: 0 });
    expect((await counters.listKeys(last)).keys).toMatchObject([{ key: of.key, used: 2n }]);
  });

  test('adds that race the end of a month, with lost replies and retries, are each charged once', async () => {
    const of = it.declare({ ...MONTHLY, enforcement });
    const end = goToMonthEnd(30_000);
    const { storeClock } = it.ports;
    const behind = Object.assign(Object.create(storeClock), {
      now: () => ({ ...storeClock.now(), earliest: storeClock.now().earliest - 900 }),
    });
    const writers = [it.writer(), it.writer({ ...it.ports, storeClock: behind })];
    await writers[0]!.add({ ...of, id: 'id-0' });
    let writes = 0;
    it.proxy.inject({ kind: 'lose-reply', on: ({ write }) => write && ++writes % 5 === 0 });
    const ids = times(10, (n) => `id-${n}`);
    const send = () =>
      ids.flatMap((id) => writers.map((writer) => eventually(() => writer.add({ ...of, id }))));
    it.advanceClock(end - now() - 20);
    await Promise.all([
      ...send(),
      new Promise((go) => setTimeout(go, 30)).then(() => Promise.all(send())),
    ]);
    it.advanceClock(60_000);
    await Promise.all([...send(), writers[0]!.add({ ...of, id: 'new' })]);

    const listed = async (at: number) =>
      (await writers[0]!.list({ ...of, at })).entries.map(({ id }) => id);
    const [before, after] = [await listed(end - 1), await listed(end)];
    expect([...before, ...after].sort()).toEqual([...ids, 'new'].sort());
    expect([before.includes('id-0'), after.includes('new')]).toEqual([true, true]);
  });

  test('a reservation is confirmed in the month in which it was made', async () => {
    const of = it.declare({ ...MONTHLY, enforcement, limit: 10 });
    const counters = it.writer();
    const end = goToMonthEnd(HOUR);
    for (const id of 'ab') await counters.add({ ...of, id, amount: 5n, ttlMs: 3 * DAY });
    it.advanceClock(2 * DAY);
    for (let times = 0; times < 2; times++) {
      expect(await counters.confirm({ ...of, id: 'a', amount: 3n })).toBe('confirmed');
    }
    expect(await counters.remove({ ...of, id: 'b', reservationOnly: true })).toBe(true);
    await it.sweepForAMinute();
    expect(await counters.get({ ...of, at: end - 1 })).toMatchObject({
      bestEffort: 3n,
      eventual: 3n,
    });
    expect(await counters.get(of)).toMatchObject({ used: 0n });
  });
});

test('an add that makes an old reservation permanent is charged once across the boundary', async () => {
  const entry = { ...it.declare(MONTHLY), id: 'a' };
  const counters = it.writer();
  goToMonthEnd(2 * HOUR);
  await counters.add({ ...entry, ttlMs: DAY });
  const end = goToMonthEnd(60_000);
  await counters.add(entry);
  it.advanceClock(120_000);
  await counters.add(entry);
  expect(await counters.get({ ...entry, at: end - 1 })).toMatchObject({ used: 1n });
  expect(await counters.get(entry)).toMatchObject({ used: 0n });
});

test("another call's failure in the next month does not hide a reservation from Confirm", async () => {
  const entry = { ...it.declare(MONTHLY), id: 'a' };
  const counters = it.writer();
  goToMonthEnd(HOUR);
  await counters.add({ ...entry, ttlMs: DAY, requestId: 'first' });
  it.advanceClock(3 * HOUR);
  await counters.add({ ...entry, ttlMs: DAY, requestId: 'second' });
  await counters.remove({ ...entry, reservationOnly: true, requestId: 'second' });
  expect([await counters.confirm(entry), await counters.confirm(entry)]).toEqual([
    'confirmed',
    'confirmed',
  ]);
  expect(await counters.get(entry)).toMatchObject({ used: 0n });
});

test('all items of a period expire after 400 days, the audit finds them, and the plan stays', async () => {
  const of = it.declare({ ...MONTHLY, adjustable: true });
  const counters = it.writer();
  const end = goToMonthEnd(DAY);
  await counters.setLimit({ ...of, limit: 9n });
  await counters.addAll(['a', 'b'].map((id) => ({ ...of, id })));
  await counters.remove({ ...of, id: 'b' });
  await it.sweepForAMinute();
  const { items } = await it.direct.table.scan({ pkPrefix: `quota-period#${of.counter}@` });
  expect(items).toHaveLength(4);
  for (const { pk, expires } of items) {
    const keptDays = (Number(expires) * 1000 - end) / DAY;
    expect(keptDays >= 400 && keptDays < 406).toBe(true);
    expect([subjectOfItem(String(pk))]).toEqual(subjectsOf(of));
  }
  const verdicts = [];
  for await (const found of quotaKeys(it.direct)) {
    if (found.counter.startsWith(`${of.counter}@`)) verdicts.push(await audit(it.direct, found));
  }
  expect(verdicts).toMatchObject([{ verdict: 'exact', total: 1n }]);

  it.advanceClock(402 * DAY);
  await expect(counters.get({ ...of, at: end - 1 })).rejects.toThrow('kept for 400 days');
  expect(await counters.get(of)).toMatchObject({ used: 0n, limit: 9n });
});

test('an audit of all keys leaves out a period that TTL may have begun to delete', async () => {
  const of = it.declare({ period: 'Month' });
  goToMonthEnd(DAY);
  await it.writer().add({ ...of, id: 'a' });
  const audited = async () => {
    for await (const { counter } of quotaKeys(it.direct)) {
      if (counter.startsWith(`${of.counter}@`)) return true;
    }
    return false;
  };
  it.advanceClock(400 * DAY);
  expect(await audited()).toBe(true);
  it.advanceClock(10 * DAY);
  expect(await audited()).toBe(false);
});

test('a time needs a period, and an hourly reservation lasts a day at most', async () => {
  const counters = it.writer();
  await expect(counters.get({ ...it.declare(), at: now() })).rejects.toThrow('has no period');
  const hourly = { ...it.declare({ period: 'Hour' }), id: 'a', ttlMs: 2 * DAY };
  await expect(counters.add(hourly)).rejects.toThrow('from 1s to 86400s');
});

test('an unknown time zone is refused, and so is a change of period or zone', async () => {
  const unknown = { period: 'Day', timeZone: 'Europe/Atlantis' };
  expect(() => toDefinition('Counter', 'exports', unknown)).toThrow(/timeZone.*IANA/);
  const apply = (spec: object) => it.stack.apply(manifest('Counter', 'exports', spec));
  await apply({ period: 'Day' });
  await apply({ period: 'Day', timeZone: 'UTC', limit: 5 });
  await expect(apply({})).rejects.toThrow('period');
  await expect(apply({ period: 'Day', timeZone: 'Asia/Tokyo' })).rejects.toThrow('timeZone');
});

test('an earlier reservation is found on a table that gives only a few items at a time', async () => {
  const of = it.declare({ period: 'Day' });
  const counters = it.writer(it.fewAtATime);
  await counters.add({ ...of, id: 'job', ttlMs: 3 * DAY });
  it.advanceClock(DAY);
  expect(await counters.confirm({ ...of, id: 'job' })).toBe('confirmed');
});
