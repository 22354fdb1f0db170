// An import beside the app's own calls.
import { describe, expect, test } from '@jest/globals';
import { Reconciler } from '../../core/counters/adoption/reconcile.ts';
import { audit } from '../../core/counters/recovery/audit.ts';
import { admitted, MODES, times, useSetting } from '../counters/setting.ts';

const it = useSetting();

/** The moment at which a file is taken, well apart from the calls before and after it. */
function takeFile() {
  it.advanceClock(3_000);
  const takenAt = it.direct.storeClock.now().earliest;
  it.advanceClock(1_000);
  return takenAt;
}

describe.each(MODES)('%s', (enforcement) => {
  test('rows load past the limit, through lost replies, while live adds stay within it', async () => {
    const of = it.declare({ enforcement, limit: 150 });
    const rows = times(300, (n) => ({ id: `old-${n}`, amount: 1n }));
    const importer = new Reconciler(it.ports, { takenAt: takeFile() });
    let writes = 0;
    it.proxy.inject({ kind: 'lose-reply', on: ({ write }) => write && ++writes % 4 === 0 });
    const live = it.writer(it.direct);
    const racing = Promise.all(times(20, (n) => live.add({ ...of, id: `live-${n}` })));
    await importer.reconcile(of, rows.slice(0, 200));
    expect(await live.add({ ...of, id: 'late' })).toMatchObject({ status: 'limit-reached' });
    const resumed = await importer.reconcile(of, rows);
    expect(resumed.filter(({ change }) => change === 'add')).toHaveLength(100);
    await it.expectSettlesAt(of, 300 + admitted(await racing));
  });

  test('what the app has changed since the file was taken is kept', async () => {
    const of = it.declare({ enforcement });
    const app = it.writer();
    for (const id of ['same', 'stale', 'wrong', 'grown', 'deleted']) await app.add({ ...of, id });
    for (const id of ['confirmed', 'reserved', 'orphan'])
      await app.add({ ...of, id, ttlMs: 40_000 });
    const takenAt = takeFile();
    await app.add({ ...of, id: 'new' });
    await app.resize({ ...of, id: 'grown', amount: 9n });
    await app.remove({ ...of, id: 'deleted' });
    await app.confirm({ ...of, id: 'confirmed' });
    const cases = [
      ['same', 1n, 'none'],
      ['missing', 2n, 'add'],
      ['orphan', 1n, 'add'],
      ['wrong', 3n, 'resize'],
      ['stale', 0n, 'remove'],
      ['grown', 1n, 'keep'],
      ['deleted', 1n, 'keep'],
      ['new', 0n, 'keep'],
      ['confirmed', 0n, 'keep'],
      ['reserved', 0n, 'keep'],
    ] as const;
    const wanted = cases.map(([id, amount]) => ({ id, amount }));
    for (const dryRun of [true, false]) {
      const found = await new Reconciler(it.ports, { takenAt, dryRun }).reconcile(of, wanted);
      expect(found.map(({ id, amount, change }) => [id, amount, change])).toEqual(cases);
    }
    await it.expectSettlesAt(of, 1 + 2 + 1 + 3 + 9 + 1 + 1);
  });

  test('a reservation that was removed stays so past its term, and one that lapsed is loaded', async () => {
    const of = it.declare({ enforcement });
    const app = it.writer();
    const ids = ['removed', 'lapsed'];
    for (const id of ids) await app.add({ ...of, id, ttlMs: 15_000 });
    const takenAt = takeFile();
    expect(await app.remove({ ...of, id: 'removed' })).toBe(true);
    await it.sweepForAMinute();
    const rows = ids.map((id) => ({ id, amount: 1n }));
    const found = await new Reconciler(it.ports, { takenAt }).reconcile(of, rows);
    expect(found.map(({ change }) => change)).toEqual(['keep', 'add']);
  });
});

test('a newer file undoes an older one at once, and the counts are exact with no stream', async () => {
  const of = it.declare();
  let takenAt = takeFile();
  for (const amount of [5n, 7n, 0n, 2n]) {
    await new Reconciler(it.ports, { takenAt: takenAt++ }).reconcile(of, [{ id: 'a', amount }]);
    expect(await audit(it.direct, of)).toMatchObject({ verdict: 'exact', total: amount });
  }
});

test('rows load from a table that gives only a few items at a time', async () => {
  const of = it.declare();
  const rows = times(60, (n) => ({ id: `${n}`, amount: 1n }));
  await new Reconciler(it.fewAtATime, { takenAt: takeFile() }).reconcile(of, rows);
  expect(await it.counts(of)).toEqual([60, 60]);
});
