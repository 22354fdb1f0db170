// A lenient store would let tests pass on requests that DynamoDB refuses.
import type { UpdateItemInput } from '@aws-sdk/client-dynamodb';
import { expect, test } from '@jest/globals';

import { add, all, missing, remove, set } from '../../core/clauses.ts';
import type { Change, Condition } from '../../core/table.ts';
import { connectStore } from '../../store/connect.ts';
import { nodeRuntime, SILENT } from '../../store/node-runtime.ts';
import { freshKey, wireKey, type Subject } from './subject.ts';

const names = (count: number) => Array.from({ length: count }, (_, i) => `a${i}`);

const UPDATES: [string, Change[], Condition?][] = [
  ['a path and one inside it', [set('map', {}), set(['map', 'a'], 1)]],
  ['one path twice', [set('n', 1), remove('n')]],
  ['a member of a map that is not there', [set(['none', 'a'], 1)]],
  ['the removal of such a member', [remove(['none', 'a'])]],
  ['a sum with text', [add('text', 1)]],
  ['a change of the key', [set('sk', 'other')]],
  ['an index key of the wrong type', [set('upk', 1)]],
  ['an empty index key', [set('upk', ''), set('usk', 'a')]],
  ['an item over 400 KB in bytes, though not in characters', [set('text', 'é'.repeat(205_000))]],
  ['an expression over 4 KB', [set('n', 1)], all(...names(200).map(missing))],
];

const EXPRESSIONS: [string, Partial<UpdateItemInput>][] = [
  ['a reserved word', { ConditionExpression: 'attribute_not_exists(size)' }],
  ['doubled parentheses', { ConditionExpression: '((attribute_not_exists(n)))' }],
  ['an unclosed parenthesis', { ConditionExpression: '(attribute_not_exists(n)' }],
  ['a parenthesis too many', { ConditionExpression: 'attribute_not_exists(n))' }],
  ['a dangling operator', { ConditionExpression: 'attribute_not_exists(n) OR' }],
  ['an empty condition', { ConditionExpression: '' }],
  ['an undefined value', { ConditionExpression: 'n = :n' }],
  ['an unused value', { ExpressionAttributeValues: { ':n': { N: '1' } } }],
  ['an unused name', { ExpressionAttributeNames: { '#n': 'n' } }],
];

export function refusalCases(subject: Subject): void {
  const table = () => subject.store.counters;

  test.each(UPDATES.map(([name, changes, when]) => ({ name, changes, when })))(
    '$name',
    async ({ changes, when }) => {
      const key = freshKey();
      const { item } = await table().write({ op: 'put', key, item: { text: 'a', map: {} } });
      await expect(table().write({ op: 'update', key, changes, when })).rejects.toThrow(
        'ValidationException',
      );
      expect(await table().get(key)).toEqual(item);
    },
  );

  test.each(EXPRESSIONS)('%s', async (_, fields) => {
    const request = {
      TableName: table().name,
      Key: wireKey(freshKey()),
      UpdateExpression: 'REMOVE n',
    };
    await expect(subject.dynamo.updateItem({ ...request, ...fields })).rejects.toMatchObject({
      name: 'ValidationException',
    });
  });

  test('keys that are empty, or a byte too long', async () => {
    const longest = { pk: 'é'.repeat(1024), sk: 'é'.repeat(512) };
    const put = (key: object) =>
      table().write({ op: 'put', key: { ...longest, ...key }, item: {} });
    expect((await put({})).applied).toBe(true);
    for (const key of [
      { pk: '' },
      { sk: '' },
      { pk: `${longest.pk}a` },
      { sk: `${longest.sk}a` },
    ]) {
      await expect(put(key)).rejects.toThrow('ValidationException');
    }
  });

  test('any request to a table that does not exist', async () => {
    const name = `${subject.store.name}-none`;
    const { locks, close } = connectStore({
      name,
      aws: subject.aws,
      runtime: nodeRuntime(SILENT),
      deadlineMs: 30_000,
    });
    const key = freshKey();
    const requests = [
      locks.get(key),
      locks.getMany([key]),
      locks.query(key),
      locks.write({ op: 'delete', key }),
      locks.transact([{ op: 'delete', key }]),
    ];
    const faults = await Promise.all(
      requests.map((request) => request.catch((error) => error.fault)),
    );
    close();
    expect(faults).toEqual(Array(5).fill('no-table'));
  });
}
