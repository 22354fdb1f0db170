import { beforeAll, expect, test } from '@jest/globals';
import fc from 'fast-check';

import { all, any, exists, is, missing, not } from '../../core/clauses.ts';
import type { Condition } from '../../core/table.ts';
import { freshKey, wireKey, type Subject } from './subject.ts';

const ITEM = { n: 10, big: 2n ** 60n, text: 'b', no: false, map: { a: { b: 1 }, c: [1, 'x'] } };

const CASES: [string, Condition, boolean][] = [
  ['numbers compare by value, not as text', is('n', '>', 9), true],
  ['< excludes its bound', is('n', '<', 10), false],
  ['> excludes its bound', is('n', '>', 10), false],
  ['<= and >= include theirs', all(is('n', '<=', 10), is('n', '>=', 10)), true],
  ['numbers beyond 2^53 keep their last digit', is('big', '<', 2n ** 60n + 1n), true],
  ['text compares in byte order', all(is('text', '>', 'B'), is('text', '<', 'ba')), true],
  ['a false value exists', all(exists('no'), is('no', '=', false)), true],
  ['a missing attribute is neither less nor more', any(is('x', '<', 1), is('x', '>=', 1)), false],
  ['a missing attribute is not equal', not(is('x', '=', 1)), true],
  ['another type is neither equal nor ordered', any(is('n', '=', '10'), is('n', '>=', '')), false],
  ['a path reaches into maps', is(['map', 'a', 'b'], '=', 1), true],
  ['a dot in a name is just a dot', exists('map.a'), false],
  ['a path through a missing map is missing', missing(['x', 'y']), true],
  ['a path through a number is missing', missing(['n', 'y']), true],
  ['inherited names are missing', all(missing('constructor'), missing(['map', '__proto__'])), true],
  ['maps are equal by content, in any order', is('map', '=', { c: [1, 'x'], a: { b: 1 } }), true],
  ['maps differ by a nested value', is('map', '=', { a: { b: 2 }, c: [1, 'x'] }), false],
  ['maps differ by a member', is('map', '=', { a: { b: 1 } }), false],
  ['lists differ by order', is(['map', 'c'], '=', ['x', 1]), false],
  ['all of nothing holds', all(), true],
  ['any of nothing does not', any(), false],
];

// As people write them by hand, for their own tables in the embedded store.
const WRITTEN: [string, boolean][] = [
  ['n = :ten OR n < :ten AND n > :ten', true],
  ['NOT n = :ten and n < :ten', false],
  ['not (n = :ten AND n < :ten)', true],
  ['n BETWEEN :ten AND :ten AND n <> :ten', false],
  ['(n between :ten and :ten)or(n<>:ten)', true],
  ['n IN (big, :ten) AND size(#m.c) < :ten AND #m.c[0] <= :ten', true],
];

interface Judged {
  readonly condition: Condition;
  readonly holds: boolean;
}

const { tree } = fc.letrec<{ tree: Judged }>((tie) => ({
  tree: fc.oneof(
    { maxDepth: 6, depthSize: 'xlarge' },
    fc.constantFrom(...CASES.map(([, condition, holds]) => ({ condition, holds }))),
    tie('tree').map(({ condition, holds }) => ({ condition: not(condition), holds: !holds })),
    fc
      .tuple(tie('tree'), tie('tree'))
      .map(([a, b]) => ({ condition: all(a.condition, b.condition), holds: a.holds && b.holds })),
    fc
      .tuple(tie('tree'), tie('tree'))
      .map(([a, b]) => ({ condition: any(a.condition, b.condition), holds: a.holds || b.holds })),
  ),
}));

export function conditionCases(subject: Subject): void {
  const key = freshKey();
  const put = (when?: Condition) => subject.store.locks.write({ op: 'put', key, item: ITEM, when });
  beforeAll(() => put());

  test.each(CASES)('%s', async (_, condition, holds) => {
    expect((await put(condition)).applied).toBe(holds);
  });

  test('nested at random, they follow the rules of logic', async () => {
    const agrees = async ({ condition, holds }: Judged) => (await put(condition)).applied === holds;
    await fc.assert(fc.asyncProperty(tree, agrees), { seed: 1, numRuns: 60 });
  });

  test.each(WRITTEN)('%s is %s', async (ConditionExpression, holds) => {
    const outcome = await subject.dynamo
      .updateItem({
        TableName: subject.store.locks.name,
        Key: wireKey(key),
        UpdateExpression: 'SET n = :ten, #m = #m',
        ConditionExpression,
        ExpressionAttributeNames: { '#m': 'map' },
        ExpressionAttributeValues: { ':ten': { N: '10' } },
      })
      .then(
        () => 'applied',
        (error) => error.name,
      );
    expect(outcome).toBe(holds ? 'applied' : 'ConditionalCheckFailedException');
  });
}
