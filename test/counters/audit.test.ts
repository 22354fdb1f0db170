import { describe, expect, test } from '@jest/globals';
import { audit } from '../../core/counters/recovery/audit.ts';
import { bestEffortKey, entryKey, eventualKey } from '../../core/counters/items/layout.ts';
import { sweep } from '../../core/counters/recovery/sweep.ts';
import type { Query } from '../../core/table.ts';
import { runCli } from '../rig/processes.ts';
import { manifest } from '../rig/stack.ts';
import { ENTRY, times, useSetting } from './setting.ts';

const it = useSetting();

async function filled(entries: number) {
  const of = it.declare();
  const counters = it.writer(it.direct);
  await it.fill(counters, of, entries);
  return { of, counters };
}

describe('sweep', () => {
  test('alone restores the count, through the index and in few transactions', async () => {
    const { of, counters } = await filled(250);
    await Promise.all(times(20, (n) => counters.remove({ ...of, id: `${n}` })));
    it.advanceClock(3_600_000);
    it.proxy.resetCounts();
    const report = await sweep(it.ports);
    expect(report).toMatchObject({ backlog: 250, finished: 250, failed: 0, complete: true });
    expect(report.oldestMs).toBeGreaterThan(3_500_000);
    expect(await it.counts(of)).toEqual([230, 230]);
    expect(it.proxy.count({ operation: 'Scan' })).toBe(0);
    expect(it.proxy.count({ operation: 'Query', pk: ENTRY })).toBe(0);
    expect(it.proxy.count({ write: true })).toBe(3);
    expect(await sweep(it.ports)).toMatchObject({ backlog: 0, finished: 0 });
  });

  test('says when it was cut short, and gets past an entry that it cannot read', async () => {
    const { of } = await filled(5);
    await it.tamper(entryKey({ ...of, id: '2' }), { amount: 'two' });
    it.advanceClock(20_000);
    expect(await sweep(it.direct, { signal: AbortSignal.abort() })).toMatchObject({
      complete: false,
    });
    expect(await sweep(it.direct)).toMatchObject({ finished: 4, failed: 1 });
    await it.tamper(entryKey({ ...of, id: '2' }), { amount: 1 });
    await it.expectSettlesAt(of, 5);
  });
});

describe('audit', () => {
  test.each([
    ['best-effort', bestEffortKey, 1],
    ['best-effort', bestEffortKey, 9],
    ['eventual', eventualKey, 1],
    ['eventual', eventualKey, 9],
  ])('finds and repairs a wrong %s count (%#)', async (_name, keyOf, count) => {
    const { of } = await filled(3);
    await it.expectSettlesAt(of, 3);
    await it.tamper(keyOf(of), { count });
    it.proxy.resetCounts();
    expect(await audit(it.ports, of)).toMatchObject({ verdict: 'drift', entries: 3, total: 3n });
    expect(it.proxy.count({ write: true })).toBe(0);
    expect(await audit(it.ports, of, { repair: true })).toMatchObject({ verdict: 'repaired' });
    expect(await it.counts(of)).toEqual([3, 3]);
  });

  test('takes entries that the stream left behind for drift', async () => {
    const { of } = await filled(3);
    it.advanceClock(20_000);
    expect(await audit(it.direct, of)).toMatchObject({ verdict: 'drift', overdue: 3 });
    expect(await audit(it.direct, of, { repair: true })).toMatchObject({ verdict: 'repaired' });
    expect(await it.counts(of)).toEqual([3, 3]);
  });

  test('does not take a reservation that has only just been ended for overdue', async () => {
    const of = it.declare();
    const counters = it.writer(it.direct);
    await counters.add({ ...of, id: 'a', ttlMs: 600_000 });
    await it.expectSettlesAt(of, 1);
    it.advanceClock(600_000);
    expect(await counters.confirm({ ...of, id: 'a' })).toBe('lapsed');
    expect(await audit(it.direct, of)).toMatchObject({ verdict: 'busy', overdue: 0 });
    await it.expectSettlesAt(of, 0);
  });

  test('finds and gives back the room of a reservation that no sweep has ended', async () => {
    const of = it.declare();
    await it.writer(it.direct).add({ ...of, id: 'a', ttlMs: 600_000 });
    await it.expectSettlesAt(of, 1);
    it.advanceClock(700_000);
    expect(await audit(it.direct, of)).toMatchObject({ verdict: 'drift', overdue: 1 });
    expect(await audit(it.direct, of, { repair: true })).toMatchObject({ verdict: 'repaired' });
    expect(await it.counts(of)).toEqual([0, 0]);
  });

  test('does not take a transaction that is half committed for drift', async () => {
    const of = it.declare({ enforcement: 'Strict' });
    await it.writer(it.direct).add({ ...of, id: 'a' });
    const key = entryKey({ ...of, id: 'a' });
    const { table } = it.direct;
    const entry = (await table.get(key))!;
    await table.write({ op: 'delete', key });
    // The count is in, and the entry lands just after the audit has looked for it.
    const halfway = Object.assign(Object.create(null), {
      get: table.get.bind(table),
      write: table.write.bind(table),
      transact: table.transact.bind(table),
      async query(query: Query) {
        const page = await table.query(query);
        if (query.pk === key.pk) await table.write({ op: 'put', key, item: entry });
        return page;
      },
    });
    const report = await audit({ ...it.direct, table: halfway }, of, { repair: true });
    expect(report).toMatchObject({ verdict: 'busy' });
    expect(await it.counts(of)).toEqual([1, 0]);
  });

  test('under live traffic, repairs real drift and sees no other', async () => {
    const { of, counters } = await filled(10);
    await it.expectSettlesAt(of, 10);
    await it.tamper(eventualKey(of), { count: 17 });
    let auditing = true;
    const traffic = (async () => {
      for (let n = 0; auditing && n < 1_000; n++) {
        await counters.add({ ...of, id: `${n + 10}` });
        await counters.remove({ ...of, id: `${n}` });
        await sweep(it.direct, { eager: true, budgetMs: 200 });
      }
    })();
    // Slow enough for the eventual count to move while the entries are read.
    it.proxy.inject({
      kind: 'delay-reply',
      on: ({ operation }) => operation === 'Query',
      wait: 200,
    });
    const verdicts = [];
    for (const repair of [true, false])
      verdicts.push((await audit(it.ports, of, { repair })).verdict);
    auditing = false;
    await traffic;
    expect(verdicts).toEqual(['repaired', expect.stringMatching(/^(busy|exact)$/)]);
    await it.expectSettlesAt(of, 10);
  });
});

describe('tallylock counters', () => {
  const cli = (...args: string[]) => runCli(['counters', ...args], { env: it.stack.env });

  test('shows, audits and repairs a key, and prints its text harmlessly', async () => {
    const { counter } = it.declare();
    const of = { counter, key: 'ac\u001b[2Jme' };
    await it.stack.apply(manifest('Counter', counter, { limit: 7 }));
    await it.writer().add({ ...of, id: 'one\ntwo', amount: 2n });
    await it.expectSettlesAt(of, 2);
    await it.tamper(eventualKey(of), { count: 5 });

    const [got, listed, drift] = await Promise.all([
      cli('get', counter, of.key, '-o', 'json'),
      cli('list', counter, of.key),
      cli('audit', counter),
    ]);
    expect(JSON.parse(got.stdout)).toEqual({
      ...of,
      used: '5',
      bestEffort: '2',
      eventual: '5',
      limit: '7',
    });
    expect(listed.stdout).toMatch(/one\\u000atwo +2/);
    expect(drift.stdout).toMatch(/ac\\u001b\[2Jme +1 +2 +2 +5 +0 +drift/);
    expect(drift).toMatchObject({
      code: 1,
      stderr: expect.stringContaining('audited 1 of 1 keys'),
    });

    const repaired = await cli('audit', counter, of.key, '--repair');
    expect(repaired).toMatchObject({ code: 0, stdout: expect.stringContaining('repaired') });
    expect(await it.counts(of)).toEqual([2, 2]);
  });

  test('sweeps once, and exits with 1 while an entry cannot be finished', async () => {
    // The command has the store's real time, so these entries are written by it too.
    const { storeClock } = it.stack.direct;
    const of = it.declare();
    for (const id of ['a', 'b']) await it.writer({ ...it.direct, storeClock }).add({ ...of, id });
    await it.tamper(entryKey({ ...of, id: 'b' }), { v: 2 });
    const { code, stdout, stderr } = await cli('sweep', '-o', 'json');
    expect(JSON.parse(stdout)).toMatchObject({ finished: 1, failed: 1, complete: true });
    expect([code, stderr]).toEqual([1, expect.stringContaining('has format 2')]);
    expect(await it.counts(of)).toEqual([2, 1]);
  });

  test('refuses to audit a name that is not declared', async () => {
    const { code, stderr } = await cli('audit', 'typo');
    expect(code).toBe(1);
    expect(stderr).toMatch(/^error: Counter "typo" is not declared in store "test" \(declared: /);
  });
});
