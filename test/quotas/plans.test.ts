// Limits at run time, warnings, and the list of keys.
import { describe, expect, test } from '@jest/globals';
import { createCounters } from '../../core/counters/counters.ts';
import { bestEffortKey } from '../../core/counters/items/layout.ts';
import { indexOldKeys } from '../../core/counters/keys/old-keys.ts';
import { admitted, MODES, times, useSetting } from '../counters/setting.ts';

const it = useSetting();
const plans = (limits: Record<string, number>) => new Map(Object.entries(limits));

describe.each(MODES)('%s', (enforcement) => {
  test.each([undefined, 'Month'] as const)(
    'a busy sidecar obeys a lower and a higher limit at once, with period %s',
    async (period) => {
      const of = it.declare({ enforcement, period, limit: 100, adjustable: true });
      const [one, other] = [it.writer(), it.writer()];
      const burst = (name: string) =>
        Promise.all(times(6, (n) => other.add({ ...of, id: `${name}${n}` })));
      await burst('a');
      expect(await one.setLimit({ ...of, limit: 8n })).toMatchObject({ used: 6n, limit: 8n });
      expect(admitted(await burst('b'))).toBe(2);
      await one.setLimit({ ...of, limit: 11n });
      expect(admitted(await burst('c'))).toBe(3);
      expect(await one.setLimit(of)).toMatchObject({ used: 11n, limit: 100n });
    },
  );

  test('an add on a plan costs no more requests than one without', async () => {
    const plain = it.declare({ enforcement, limit: 5 });
    const planned = it.declare({ enforcement, limit: 0, plans: plans({ pro: 5 }) });
    await it.writer().setLimit({ ...planned, plan: 'pro' });
    const operations = async (of: typeof plain) => {
      const seen = it.proxy.inject({ kind: 'delay', wait: 0 });
      expect(await it.writer().add({ ...of, id: 'a' })).toMatchObject({ status: 'admitted' });
      await seen.clear();
      return seen.hits.map(({ operation }) => operation);
    };
    expect(await operations(planned)).toEqual(await operations(plain));
  });
});

test('an override comes first, then what SetLimit gave, then the limit', async () => {
  const of = it.declare({ limit: 1, plans: plans({ pro: 5 }), adjustable: true });
  const counters = it.writer();
  await counters.setLimit({ ...of, plan: 'pro' });
  it.change(of, { plans: plans({ pro: 7 }) });
  expect(await counters.get(of)).toMatchObject({ limit: 7n, plan: 'pro', planRemoved: false });
  it.change(of, { overrides: new Map([[of.key, 3]]) });
  expect(await counters.get(of)).toMatchObject({ limit: 3n, plan: 'pro' });
  it.change(of, { overrides: new Map(), plans: plans({ team: 9 }) });
  expect(await counters.get(of)).toMatchObject({ limit: 1n, plan: 'pro', planRemoved: true });
  expect(await counters.setLimit({ ...of, limit: 0n })).not.toHaveProperty('plan');
  expect(await counters.add({ ...of, id: 'a' })).toMatchObject({
    status: 'limit-reached',
    limit: 0n,
  });
  it.change(of, { adjustable: undefined });
  expect(await counters.add({ ...of, id: 'a' })).toMatchObject({ status: 'admitted', limit: 1n });
});

test('a sidecar that has not heard of a new plan reads the definitions before it judges', async () => {
  const of = it.declare({ limit: 1, plans: plans({ pro: 5 }) });
  const base = { kind: 'Counter', name: of.counter, type: 'Quota', enforcement: 'Hybrid' } as const;
  let known = plans({});
  const lagging = createCounters({
    ...it.ports,
    catalog: {
      lock: () => Promise.reject(new Error('no Lock is declared')),
      counter: async () => ({ ...base, overrides: new Map(), limit: 1, plans: known }),
      refresh: async () => void (known = plans({ pro: 5 })),
    },
  });
  await it.writer().setLimit({ ...of, plan: 'pro' });
  expect(await lagging.add({ ...of, id: 'a', amount: 4n })).toMatchObject({
    status: 'admitted',
    limit: 5n,
  });
});

test.each([
  [{}, { plan: 'pro' }, 'failed_precondition', 'has no plans and is not adjustable'],
  [{}, {}, 'failed_precondition', 'only its manifest sets its limits'],
  [{ plans: plans({ pro: 5 }) }, { limit: 9n }, 'failed_precondition', 'is not adjustable'],
  [{ adjustable: true }, { plan: 'pro' }, 'failed_precondition', 'has no plans'],
  [
    { plans: plans({ team: 9, pro: 5 }) },
    { plan: 'Pro' },
    'invalid_argument',
    '(plans: "pro", "team")',
  ],
  [{ adjustable: true }, { limit: -1n }, 'invalid_argument', 'limit is -1'],
  [{ adjustable: true }, { plan: 'pro', limit: 1n }, 'invalid_argument', 'not both'],
  [{ type: 'Tally' as const }, {}, 'failed_precondition', 'is a Tally'],
])('SetLimit is refused, and changes nothing: case %#', async (spec, request, code, text) => {
  const of = it.declare({ limit: 1, ...spec });
  const error = { code, message: expect.stringContaining(text) };
  await expect(it.writer().setLimit({ ...of, ...request })).rejects.toMatchObject(error);
  expect(await it.direct.table.get(bestEffortKey(of))).toBeUndefined();
});

test('a late copy of an earlier SetLimit does not replace a later one', async () => {
  const of = it.declare({ adjustable: true });
  const late = it.proxy.inject({ kind: 'late', on: { write: true }, times: 1 });
  await it.writer().setLimit({ ...of, limit: 5n });
  await it.writer().setLimit({ ...of, limit: 9n });
  await late.clear();
  expect(await it.writer().get(of)).toMatchObject({ limit: 9n });
});

test('Observe admits everything, and says which calls the limit would have refused', async () => {
  const of = it.declare({ enforcement: 'Observe', limit: 10, warnAt: 80 });
  const counters = it.writer();
  const results = await Promise.all(times(15, (n) => counters.add({ ...of, id: `id-${n}` })));
  expect(admitted(results)).toBe(15);
  expect(results.filter(({ overLimit }) => overLimit)).toHaveLength(5);
  expect(results.filter(({ nearLimit }) => nearLimit)).toHaveLength(8);
  expect(await counters.add({ ...of, id: 'id-0' })).toMatchObject({ overLimit: false });
  it.change(of, { enforcement: 'Hybrid' });
  expect(await counters.add({ ...of, id: 'more' })).toMatchObject({
    status: 'limit-reached',
    nearLimit: true,
  });
  await it.expectSettlesAt(of, 15);
});

describe('ListKeys', () => {
  async function listAll(counter: string, pageSize: number) {
    const keys = [];
    let pageToken = '';
    do {
      const page = await it.writer().listKeys({ counter, pageSize, pageToken });
      expect(page.keys.length).toBeLessThanOrEqual(pageSize);
      keys.push(...page.keys);
      pageToken = page.nextPageToken;
    } while (pageToken);
    return keys;
  }

  test('gives each key once, in order, and reads no entry', async () => {
    const { counter } = it.declare({ limit: 4, plans: plans({ pro: 9 }) });
    const names = [...times(100, (n) => `k${String(n).padStart(3, '0')}`), 'z#\\@', '\uffee', '😀'];
    const counters = it.writer();
    await Promise.all(names.map((key) => counters.add({ counter, key, id: 'a', amount: 2n })));
    await counters.setLimit({ counter, key: 'a-unused', plan: 'pro' });
    const entryReads = it.proxy.inject({ kind: 'delay', wait: 0, on: { pk: /^quota#.*#\d$/ } });
    for (const pageSize of [7, 1000]) {
      expect(await listAll(counter, pageSize)).toEqual([
        { key: 'a-unused', used: 0n, limit: 9n, plan: 'pro', planRemoved: false },
        ...names.map((key) => ({ key, used: 2n, limit: 4n })),
      ]);
    }
    expect(entryReads.hits).toEqual([]);
  });

  test('one scan adds the keys that were stored without a place in the index', async () => {
    const of = it.declare();
    await it.tamper(bestEffortKey(of), { v: 1, count: 3, revision: 1 });
    expect(await listAll(of.counter, 10)).toEqual([]);
    expect(await indexOldKeys(it.ports)).toBe(true);
    expect(await listAll(of.counter, 10)).toMatchObject([{ key: of.key, used: 3n }]);
    const requests = it.proxy.inject({ kind: 'delay', wait: 0 });
    expect(await indexOldKeys(it.ports)).toBe(true);
    expect(requests.hits.map(({ operation }) => operation)).toEqual(['GetItem']);
  });
});

test('keys are listed from a table that gives only a few items at a time', async () => {
  const { counter } = it.declare();
  const counters = it.writer(it.fewAtATime);
  await Promise.all(times(15, (n) => counters.add({ counter, key: `key-${n}`, id: 'a' })));
  expect((await counters.listKeys({ counter })).keys).toMatchObject(
    times(15, () => ({ used: 1n })),
  );
});
