import fc from 'fast-check';
import { add, all, any, exists, is, missing, not, remove, set } from '../../core/clauses.ts';
import type { Condition } from '../../core/table.ts';
import { useStore } from './fixture.ts';

const { proxy, createStore } = await useStore();
const { locks: table, counters } = await createStore();
const keyOf = (pk: string, sk = '-') => ({ pk, sk });

test('any nesting of conditions, empty groups too, means what it says', async () => {
  const key = keyOf('nesting');
  await table.write({ op: 'put', key, item: { n: 1 } });
  const leaves = [
    [exists('n'), true],
    [missing('n'), false],
    [is('n', '<', 2), true],
    [is('n', '=', '1'), false],
  ] as const;
  type Known = readonly [Condition, boolean];
  const { tree } = fc.letrec<{ tree: Known }>((tie) => {
    const parts = fc.array(tie('tree'), { maxLength: 3 });
    return {
      tree: fc.oneof(
        { maxDepth: 4 },
        fc.constantFrom(...leaves),
        tie('tree').map(([of, holds]): Known => [not(of), !holds]),
        parts.map((of): Known => [all(...of.map(([c]) => c)), of.every(([, holds]) => holds)]),
        parts.map((of): Known => [any(...of.map(([c]) => c)), of.some(([, holds]) => holds)]),
      ),
    };
  });
  const property = fc.asyncProperty(tree, async ([when, holds]) => {
    const { applied } = await table.write({ op: 'update', key, when, changes: [set('n', 1)] });
    expect(applied).toBe(holds);
  });
  await fc.assert(property, { seed: 1, numRuns: 120 });
});

test.each(['a.b', 'size', '#0', ':0', 'x) OR attribute_exists(pk', 'a[0]', 'ключ'])(
  'the name %j stays a name',
  async (name) => {
    const key = keyOf(`name ${name}`);
    await table.write({ op: 'put', key, item: { map: {} } });
    const path = ['map', name];
    const write = { op: 'update', key, when: missing(path), changes: [set(path, name)] } as const;
    const item = { ...key, map: { [name]: name } };
    expect(await table.write(write)).toEqual({ applied: true, item });
    expect(await table.write(write)).toEqual({ applied: false, item });
  },
);

test('a map may have a key named constructor', async () => {
  const key = keyOf('constructor');
  await table.write({ op: 'put', key, item: { map: { constructor: 1 } } });
  expect(Object.entries((await table.get(key))?.map ?? {})).toEqual([['constructor', 1]]);
});

test('100 nested changes, each with a condition, fit the 4 KB of an expression', async () => {
  const key = keyOf('wide');
  await table.write({ op: 'put', key, item: { holds: {} } });
  const paths = Array.from({ length: 100 }, (_, n) => ['holds', 'h'.repeat(200) + n]);
  const changes = paths.map((path, n) => add(path, n));
  const { item } = await table.write({
    op: 'update',
    key,
    when: all(...paths.map(missing)),
    changes,
  });
  expect(Object.keys(item?.holds ?? {})).toHaveLength(100);
});

test('a write gives the item as a read then would', async () => {
  const key = keyOf('numbers');
  const item = { small: 5n, large: 2n ** 60n, absent: undefined, gone: true };
  const put = await table.write({ op: 'put', key, item });
  expect(put.item).toEqual({ ...key, small: 5, large: 2n ** 60n, gone: true });
  expect(put.item).toEqual(await table.get(key));

  const changes = [add('large', 1), add('new', -2), remove('gone')];
  const updated = await table.write({ op: 'update', key, changes });
  expect(updated.item).toEqual({ ...key, small: 5, large: 2n ** 60n + 1n, new: -2 });
  expect(await table.write({ op: 'delete', key })).toEqual({ applied: true, item: undefined });
});

test('a failed transaction names each failed condition with its item', async () => {
  const [there, absent, fresh] = [keyOf('t', 'there'), keyOf('t', 'absent'), keyOf('t', 'fresh')];
  await table.write({ op: 'put', key: there, item: { n: 1 } });
  const result = await table.transact([
    { op: 'put', key: fresh, item: {} },
    { op: 'check', key: there, when: is('n', '=', 2) },
    { op: 'delete', key: absent, when: exists('pk') },
  ]);
  const failed = [{ index: 1, item: { ...there, n: 1 } }, { index: 2 }];
  expect(result).toEqual({ applied: false, failed });
  expect(await table.get(fresh)).toBeUndefined();
});

test('getMany keeps the order of more keys than one request takes, repeats among them', async () => {
  const keys = Array.from({ length: 130 }, (_, n) => keyOf('many', String(n)));
  const stored = keys.filter((_, n) => n % 2 === 0);
  await table.transact(stored.map((key) => ({ op: 'put', key, item: {} })));
  const asked = [...keys, ...keys.slice(0, 4)].reverse();
  proxy.resetCounts();
  expect(await table.getMany(asked)).toEqual(asked.map((key) => stored.find((s) => s === key)));
  expect(await table.getMany([])).toEqual([]);
  expect(proxy.count()).toBe(2);
});

test('queries and scans page by prefix, and the index holds only marked items', async () => {
  const put = (sk: string, item = {}) => ({ op: 'put', key: keyOf('page', sk), item }) as const;
  await counters.transact([put('a1'), put('a2', { upk: 'u', usk: 'x' }), put('b1')]);
  const first = await counters.query({ pk: 'page', skPrefix: 'a', limit: 1 });
  const rest = await counters.query({ pk: 'page', skPrefix: 'a', after: first.next });
  expect([...first.items, ...rest.items].map(({ sk }) => sk)).toEqual(['a1', 'a2']);
  expect((await counters.query({ index: 'unfinished', pk: 'u' })).items).toEqual([
    { pk: 'page', sk: 'a2', upk: 'u', usk: 'x' },
  ]);
  expect((await counters.scan({ pkPrefix: 'pa' })).items).toHaveLength(3);
  expect((await counters.scan({ pkPrefix: 'age' })).items).toHaveLength(0);
});
