import { DynamoDB } from '@aws-sdk/client-dynamodb';
import { ensureTables } from '../../store/ensure-tables.ts';
import { tableShape, whyUnusable } from '../../store/tables.ts';
import { useStore } from './fixture.ts';

const { proxy, aws } = await useStore();
const dynamo = new DynamoDB(aws);
afterAll(() => dynamo.destroy());

test('creates both tables once, though DescribeTable lags behind CreateTable', async () => {
  const on = { operation: 'DescribeTable' };
  proxy.inject({ kind: 'error', type: 'ResourceNotFoundException', on, times: 4 });
  expect(await ensureTables({ name: 'shop', aws })).toEqual(['shop-locks', 'shop-counters']);
  for (const TableName of ['shop-locks', 'shop-counters']) {
    const { TimeToLiveDescription } = await dynamo.describeTimeToLive({ TableName });
    expect(TimeToLiveDescription).toEqual({
      TimeToLiveStatus: 'ENABLED',
      AttributeName: 'expires',
    });
  }
  proxy.resetCounts();
  expect(await ensureTables({ name: 'shop', aws })).toEqual([]);
  expect(proxy.count({ not: { operation: /^Describe/ } })).toBe(0);
});

test('two runs at once both succeed', async () => {
  const runs = await Promise.all([1, 2].map(() => ensureTables({ name: 'race', aws })));
  expect(new Set(runs.flat())).toEqual(new Set(['race-locks', 'race-counters']));
});

test("a stranger's table stops the run before anything changes", async () => {
  await dynamo.createTable({
    TableName: 'theirs-counters',
    BillingMode: 'PAY_PER_REQUEST',
    KeySchema: [{ AttributeName: 'id', KeyType: 'HASH' }],
    AttributeDefinitions: [{ AttributeName: 'id', AttributeType: 'S' }],
  });
  proxy.resetCounts();
  await expect(ensureTables({ name: 'theirs', aws })).rejects.toThrow(
    'table theirs-counters exists and cannot be used: its keys are not the strings pk and sk',
  );
  expect(proxy.count({ not: { operation: /^Describe/ } })).toBe(0);
});

test('a global table is unusable', () => {
  const { KeySchema, AttributeDefinitions } = tableShape('shop', 'locks');
  const table = { KeySchema, AttributeDefinitions };
  expect(whyUnusable(table)).toBeUndefined();
  expect(whyUnusable({ ...table, Replicas: [{ RegionName: 'eu-west-1' }] })).toContain('global');
});

test('a missing permission names the action and the table', async () => {
  proxy.inject({ kind: 'error', type: 'AccessDeniedException', on: { operation: 'CreateTable' } });
  await expect(ensureTables({ name: 'denied', aws })).rejects.toThrow(
    /^CreateTable on table denied-locks failed: AccessDeniedException.*IAM policy$/,
  );
});

test.each(['', 'a b', 'a.b', 'x'.repeat(65)])('the store name %j is refused', async (name) => {
  await expect(ensureTables({ name, aws })).rejects.toThrow('must be 1 to 64 letters');
});

test('too many changes of tables at once are waited out, and a quota is not', async () => {
  const limit = (message, times) =>
    proxy.inject({
      kind: 'error',
      type: 'LimitExceededException',
      message: `Subscriber limit exceeded: ${message}`,
      on: { operation: 'CreateTable' },
      times,
    });
  limit('Only 500 tables can be created, updated, or deleted simultaneously', 4);
  expect(await ensureTables({ name: 'queued', aws })).toHaveLength(2);
  limit('There is a limit of 2500 tables per subscriber', Infinity);
  await expect(ensureTables({ name: 'capped', aws })).rejects.toThrow(/limit of 2500 tables[^;]*$/);
});
