import { expect, test } from '@jest/globals';

import {
  add,
  derive,
  exists,
  is,
  missing,
  missingOr,
  remove,
  set,
  setIfMissing,
} from '../../core/clauses.ts';
import type { Change, Item } from '../../core/table.ts';
import { freshKey, wireKey, type Subject } from './subject.ts';

export function writeCases(subject: Subject): void {
  const table = () => subject.store.locks;

  async function changed(item: Item, ...changes: Change[]) {
    const key = freshKey();
    await table().write({ op: 'put', key, item });
    const result = await table().write({ op: 'update', key, changes });
    expect(await table().get(key)).toEqual(result.item);
    const { pk: _, sk: __, ...attributes } = result.item ?? {};
    return attributes;
  }

  test('every kind of value comes back as it was written', async () => {
    const key = { pk: `${freshKey().pk} ü/#:\u0000😀`, sk: 'a.b[0]' };
    const item = {
      text: '"é\n😀',
      empty: '',
      negative: -1.5,
      safe: Number.MAX_SAFE_INTEGER,
      huge: 2n ** 63n - 1n,
      no: false,
      list: [1, 'two', [], {}],
      map: { 'a.b': { c: true } },
    };
    expect(await table().write({ op: 'put', key, item })).toEqual({
      applied: true,
      item: { ...key, ...item },
    });
    expect(await table().get(key)).toEqual({ ...key, ...item });
  });

  test('a put replaces the whole item, and a delete removes it', async () => {
    const key = freshKey();
    await table().write({ op: 'put', key, item: { a: 1 } });
    await table().write({ op: 'put', key, item: { b: 2 } });
    expect(await table().get(key)).toEqual({ ...key, b: 2 });
    for (let repeat = 0; repeat < 2; repeat++) {
      expect(await table().write({ op: 'delete', key })).toEqual({
        applied: true,
        item: undefined,
      });
    }
    expect(await table().get(key)).toBeUndefined();
  });

  test('an update creates the item', async () => {
    const key = freshKey();
    const { item } = await table().write({ op: 'update', key, changes: [add('n', 5)] });
    expect(item).toEqual({ ...key, n: 5 });
  });

  test('every change reads the item as it was before the write', async () => {
    const changes = [
      derive('a', 'b', 0),
      derive('b', 'a', 0, 10),
      derive('d', 'c', 0),
      remove('c'),
    ];
    expect(await changed({ a: 1, b: 2, c: 3 }, ...changes)).toEqual({ a: 2, b: 11, d: 3 });
  });

  test('a default is used only where the attribute is missing', async () => {
    expect(await changed({ a: 0 }, setIfMissing('a', 7), setIfMissing('b', 7))).toEqual({
      a: 0,
      b: 7,
    });
  });

  test('sums are exact beyond 2^53', async () => {
    expect(await changed({ n: 2n ** 62n }, add('n', 1))).toEqual({ n: 2n ** 62n + 1n });
  });

  test('members of a map change one by one, whatever their names', async () => {
    const changes = [
      set(['m', 'a.b'], 1),
      add(['m', 'size'], 2),
      remove(['m', 'gone']),
      remove(['m', 'never']),
    ];
    expect(await changed({ m: { gone: 1, kept: 1 } }, ...changes)).toEqual({
      m: { 'a.b': 1, size: 2, kept: 1 },
    });
  });

  test.each(['put', 'update', 'delete'] as const)(
    'a refused %s returns the item and leaves it',
    async (op) => {
      const key = freshKey();
      const write = { op, key, item: { n: 2 }, changes: [set('n', 2)] };
      expect(await table().write({ ...write, when: exists('pk') })).toEqual({
        applied: false,
        item: undefined,
      });
      expect(await table().get(key)).toBeUndefined();

      const item = { ...key, n: 1, m: { big: 2n ** 60n } };
      await table().write({ op: 'put', key, item });
      expect(await table().write({ ...write, when: is('n', '=', 0) })).toEqual({
        applied: false,
        item,
      });
      expect(await table().get(key)).toEqual(item);
    },
  );

  test('a refusal carries no item unless one is asked for', async () => {
    const key = freshKey();
    await table().write({ op: 'put', key, item: {} });
    const error = await subject.dynamo
      .putItem({
        TableName: table().name,
        Item: wireKey(key),
        ConditionExpression: 'attribute_not_exists(pk)',
      })
      .catch((error) => error);
    expect([error.name, error.Item]).toEqual(['ConditionalCheckFailedException', undefined]);
  });

  test('of racing creations exactly one applies, and the others see it', async () => {
    const key = freshKey();
    const results = await Promise.all(
      Array.from({ length: 20 }, (_, racer) =>
        table().write({ op: 'put', key, item: { racer }, when: missing('pk') }),
      ),
    );
    const winner = results.findIndex(({ applied }) => applied);
    expect(results.filter(({ applied }) => applied)).toHaveLength(1);
    expect(results.map(({ item }) => item?.racer)).toEqual(Array(20).fill(winner));
  });

  test('racing increments fill a limit exactly', async () => {
    const write = {
      op: 'update',
      key: freshKey(),
      changes: [add('n', 1)],
      when: missingOr('n', '<', 12),
    } as const;
    const results = await Promise.all(Array.from({ length: 30 }, () => table().write(write)));
    const counts = results.filter(({ applied }) => applied).map(({ item }) => Number(item?.n));
    expect(counts.sort((a, b) => a - b)).toEqual(Array.from({ length: 12 }, (_, i) => i + 1));
  });

  test('a write reports one unit for each kilobyte of the whole item', async () => {
    const key = freshKey();
    await table().write({ op: 'put', key, item: { padding: 'x'.repeat(2500) } });
    const { ConsumedCapacity } = await subject.dynamo.updateItem({
      TableName: table().name,
      Key: wireKey(key),
      UpdateExpression: 'SET n = :n',
      ExpressionAttributeValues: { ':n': { N: '1' } },
      ReturnConsumedCapacity: 'TOTAL',
    });
    expect(ConsumedCapacity?.CapacityUnits).toBe(3);
  });
}
