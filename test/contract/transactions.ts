import { randomUUID } from 'node:crypto';

import { expect, test } from '@jest/globals';

import { add, exists, is, missing, set } from '../../core/clauses.ts';
import { retry } from '../../core/retry.ts';
import type { ItemKey } from '../../core/table.ts';
import { nodeRuntime, SILENT } from '../../store/node-runtime.ts';
import { freshKey, wireKey, type Subject } from './subject.ts';

const raise = (key: ItemKey, amount = 1) =>
  ({ op: 'update', key, changes: [add('n', amount)] }) as const;

export function transactionCases(subject: Subject): void {
  const table = () => subject.store.counters;

  async function itemWith(n: number | string): Promise<ItemKey> {
    const key = freshKey();
    await table().write({ op: 'put', key, item: { n } });
    return key;
  }

  test('all four kinds of action apply together, and a check writes nothing', async () => {
    const [made, raised, deleted, checked, absent] = [
      freshKey(),
      await itemWith(1),
      await itemWith(1),
      await itemWith(1),
      freshKey(),
    ];
    const result = await table().transact([
      { op: 'put', key: made, item: { n: 9 }, when: missing('pk') },
      raise(raised),
      { op: 'delete', key: deleted, when: exists('pk') },
      { op: 'check', key: checked, when: is('n', '=', 1) },
      { op: 'check', key: absent, when: missing('pk') },
    ]);
    expect(result).toEqual({ applied: true });
    expect(await table().getMany([made, raised, deleted, checked, absent])).toEqual([
      { ...made, n: 9 },
      { ...raised, n: 2 },
      undefined,
      { ...checked, n: 1 },
      undefined,
    ]);
  });

  test('failed conditions apply nothing, and each is reported with its item', async () => {
    const [first, wrong, last] = [await itemWith(1), await itemWith(2), freshKey()];
    const result = await table().transact([
      raise(first),
      { op: 'delete', key: wrong, when: is('n', '=', 1) },
      { op: 'check', key: freshKey(), when: exists('pk') },
      raise(last),
    ]);
    const failed = [
      { index: 1, item: { ...wrong, n: 2 } },
      { index: 2, item: undefined },
    ];
    expect(result).toEqual({ applied: false, failed });
    expect((await table().getMany([first, wrong, last])).map((item) => item?.n)).toEqual([
      1,
      2,
      undefined,
    ]);
  });

  test("a check on one table guards a write to another, with reasons in the request's order", async () => {
    const key = freshKey();
    const guarded = () =>
      subject.dynamo.transactWriteItems({
        TransactItems: [
          { Put: { TableName: table().name, Item: wireKey(key) } },
          {
            ConditionCheck: {
              TableName: subject.store.locks.name,
              Key: wireKey(key),
              ConditionExpression: 'attribute_exists(pk)',
            },
          },
        ],
      });
    await expect(guarded()).rejects.toMatchObject({
      name: 'TransactionCanceledException',
      CancellationReasons: [{ Code: 'None' }, { Code: 'ConditionalCheckFailed' }],
    });
    await subject.store.locks.write({ op: 'put', key, item: {} });
    await guarded();
    expect(await table().get(key)).toEqual(key);
  });

  test('an action that cannot be carried out undoes those before it', async () => {
    const [first, text] = [await itemWith(1), await itemWith('not a number')];
    await expect(table().transact([raise(first), raise(text)])).rejects.toMatchObject({
      fault: 'rejected',
    });
    expect(await table().get(first)).toEqual({ ...first, n: 1 });
  });

  test('a repeated token applies once, and succeeds though its condition no longer holds', async () => {
    const [key, token] = [freshKey(), randomUUID()];
    const send = () => table().transact([{ ...raise(key), when: missing('n') }], token);
    expect([await send(), await send()]).toEqual([{ applied: true }, { applied: true }]);
    expect(await table().get(key)).toEqual({ ...key, n: 1 });
  });

  test('a token cannot be used for another request', async () => {
    const [key, token] = [freshKey(), randomUUID()];
    await table().transact([raise(key, 1)], token);
    await expect(table().transact([raise(key, 2)], token)).rejects.toThrow(
      'IdempotentParameterMismatchException',
    );
    expect(await table().get(key)).toEqual({ ...key, n: 1 });
  });

  test('the token of a cancelled transaction does not turn its repeat into a success', async () => {
    const [key, token] = [freshKey(), randomUUID()];
    const send = () => table().transact([{ ...raise(key), when: exists('pk') }], token);
    expect([(await send()).applied, (await send()).applied]).toEqual([false, false]);
  });

  test('100 actions are allowed; 101, or two on one item, are not', async () => {
    const keys = Array.from({ length: 101 }, () => freshKey());
    const key = freshKey();
    for (const actions of [
      keys.map((each) => raise(each)),
      [raise(key), { op: 'update', key, changes: [set('m', 1)] } as const],
    ]) {
      await expect(table().transact(actions)).rejects.toThrow('ValidationException');
    }
    await table().transact(keys.slice(1).map((each) => raise(each)));
    expect((await table().getMany(keys)).map((item) => item?.n)).toEqual([
      undefined,
      ...Array(100).fill(1),
    ]);
  });

  test('racing transfers never overdraw, and keep the total', async () => {
    const [from, to] = [await itemWith(5), await itemWith(0)];
    const transfer = (token: string) =>
      retry(nodeRuntime(SILENT), () =>
        table().transact([raise(to), { ...raise(from, -1), when: is('n', '>', 0) }], token),
      );
    const results = await Promise.all(Array.from({ length: 12 }, () => transfer(randomUUID())));
    expect(results.filter(({ applied }) => applied)).toHaveLength(5);
    expect((await table().getMany([from, to])).map((item) => item?.n)).toEqual([0, 5]);
  });
}
