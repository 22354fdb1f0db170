// What the contract suite cannot ask of every store.
import { request } from 'node:http';

import { afterEach, beforeEach, describe, expect, jest, test } from '@jest/globals';
import fc from 'fast-check';

import { add } from '../../core/clauses.ts';
import { startEmbeddedStore, type EmbeddedStore } from '../../dev/embedded-store.ts';
import { openStore, type OpenStore } from './open-store.ts';

const HOUR_MS = 3_600_000;
const key = { pk: 'a', sk: 'a' };
const Key = { pk: { S: 'a' }, sk: { S: 'a' } };

let server: EmbeddedStore;
let store: OpenStore;

beforeEach(async () => {
  server = await startEmbeddedStore({ port: 0 });
  store = await openStore(server.endpoint);
});

afterEach(async () => {
  jest.restoreAllMocks();
  store.close();
  await server.close();
});

function post(operation: string, input: unknown, headers = {}, method = 'POST') {
  const service = /Stream|Shard|Records/.test(operation) ? 'DynamoDBStreams' : 'DynamoDB';
  const usual = {
    'content-type': 'application/x-amz-json-1.0',
    'x-amz-target': `${service}_20120810.${operation}`,
  };
  return new Promise<{ status?: number; headers: Record<string, unknown>; body: string }>(
    (resolve, reject) => {
      request(server.endpoint, { method, headers: { ...usual, ...headers } }, async (reply) => {
        const body = (await reply.setEncoding('utf8').toArray()).join('');
        resolve({ status: reply.statusCode, headers: reply.headers, body });
      })
        .on('error', reject)
        .end(typeof input === 'string' ? input : JSON.stringify(input));
    },
  );
}

describe('a web page', () => {
  const put = (headers: object) =>
    post('PutItem', { TableName: store.table.name, Item: Key }, headers);

  test('cannot write, whatever it sends', async () => {
    for (const headers of [
      { origin: 'https://example.test' },
      { origin: 'null' },
      { host: `rebound.example.test:${server.port}` },
      { host: '127.0.0.1.example.test' },
      { 'content-type': 'text/plain' },
      { 'content-type': 'application/x-www-form-urlencoded' },
    ]) {
      expect([headers, (await put(headers)).status]).toEqual([headers, 403]);
    }
    expect(await store.table.get(key)).toBeUndefined();
    expect((await put({ host: `localhost:${server.port}` })).status).toBe(200);
    expect(await store.table.get(key)).toEqual(key);
  });

  test('fails its preflight', async () => {
    const { status, headers } = await post(
      'PutItem',
      '',
      { origin: 'https://example.test' },
      'OPTIONS',
    );
    expect([status, headers['access-control-allow-origin']]).toEqual([403, undefined]);
  });
});

describe('bad input', () => {
  test.each([
    ['GetItem', '{"TableName":', 400, 'not a JSON object'],
    ['GetItem', '[]', 400, 'not a JSON object'],
    ['ExecuteStatement', '{}', 400, 'has no DynamoDB_20120810.ExecuteStatement'],
    [
      'UpdateTable',
      '{"TableName":"dev-locks","BillingMode":"PROVISIONED"}',
      400,
      'cannot update BillingMode',
    ],
    ['PutItem', '{"TableName":"dev-locks","Item":{"pk":{"S":1}}}', 400, 'malformed'],
  ])('%s with %s is refused with the cause', async (operation, body, status, cause) => {
    expect(await post(operation, body)).toMatchObject({
      status,
      body: expect.stringContaining(cause),
    });
  });

  test('a body over 16 MB is refused', async () => {
    expect((await post('PutItem', ' '.repeat(17 * 2 ** 20))).status).toBe(413);
  });

  test('a request with any one field garbled is never an internal error', async () => {
    const TableName = store.table.name;
    const update = {
      TableName,
      Key,
      UpdateExpression: 'SET n = :n',
      ConditionExpression: 'NOT (#m = :n)',
      ExpressionAttributeNames: { '#m': 'm' },
      ExpressionAttributeValues: { ':n': { N: '1' } },
    };
    const requests = Object.entries({
      UpdateItem: update,
      PutItem: { TableName, Item: Key },
      TransactWriteItems: { TransactItems: [{ Update: update }], ClientRequestToken: 'a' },
      TransactGetItems: { TransactItems: [{ Get: { TableName, Key } }] },
      UpdateTimeToLive: {
        TableName,
        TimeToLiveSpecification: { Enabled: false, AttributeName: 'a' },
      },
      UpdateTable: { TableName, StreamSpecification: { StreamEnabled: true } },
      GetShardIterator: {
        ...store.shard,
        ShardIteratorType: 'AT_SEQUENCE_NUMBER',
        SequenceNumber: '1',
      },
      GetRecords: { ShardIterator: `${store.shard.StreamArn}|1`, Limit: 1 },
    });
    const garbled = fc.tuple(
      fc.constantFrom(...requests),
      fc.nat(20),
      fc.jsonValue({ maxDepth: 2 }),
    );
    const answered = fc.asyncProperty(garbled, async ([[operation, input], position, junk]) => {
      let seen = 0;
      const body = JSON.stringify(input, (_, value) => (seen++ === position ? junk : value));
      const reply = await post(operation, body);
      expect(reply.body).not.toContain('InternalServerError');
    });
    await fc.assert(answered, { seed: 1, numRuns: 400 });
  });

  test('a filter that trips the evaluator fails its own request and no other', async () => {
    const TableName = store.table.name;
    await store.table.write({ op: 'put', key, item: { a: true, b: true } });
    const { status } = await post('Scan', { TableName, FilterExpression: 'begins_with(a, b)' });
    expect(status).toBe(500);
    expect((await store.dynamo.scan({ TableName })).Count).toBe(1);
  });

  test('a port in use is named, with the flag that changes it', async () => {
    await expect(startEmbeddedStore({ port: server.port })).rejects.toThrow(
      `cannot listen on port ${server.port}: it is in use; choose another with --store-port`,
    );
  });
});

test('an attribute named __proto__ is kept like any other', async () => {
  const item = `{"pk":{"S":"a"},"sk":{"S":"a"},"m":{"M":{"__proto__":{"N":"1"}}}}`;
  await post('PutItem', `{"TableName":"${store.table.name}","Item":${item}}`);
  const { body } = await post('UpdateItem', {
    TableName: store.table.name,
    Key,
    UpdateExpression: 'SET m.#p = m.#p + m.#p',
    ExpressionAttributeNames: { '#p': '__proto__' },
    ReturnValues: 'ALL_NEW',
  });
  expect(body).toBe(`{"Attributes":${item.replace('"1"', '"2"')}}`);
});

test('the Date header is read from the clock for each reply, never cached', async () => {
  const dates = [];
  for (const nowMs of [1_900_000_000_999, 1_900_000_001_000]) {
    jest.spyOn(Date, 'now').mockReturnValue(nowMs);
    dates.push(Date.parse(`${(await post('ListTables', {})).headers.date}`));
  }
  expect(dates).toEqual([1_900_000_000_000, 1_900_000_001_000]);
});

describe('expiry', () => {
  test('deletes expired items, from the index too, and the stream says who did', async () => {
    const now = Math.floor(Date.now() / 1000);
    const expiries = {
      due: now + 60,
      later: now + 7200,
      ancient: 1,
      text: `${now}`,
      never: undefined,
    };
    for (const [sk, expires] of Object.entries(expiries)) {
      await store.table.write({
        op: 'put',
        key: { pk: 'a', sk },
        item: { expires, upk: 'a', usk: sk },
      });
    }
    server.expire(Date.now() + HOUR_MS);
    for (const index of [undefined, 'unfinished']) {
      const { items } = await store.table.query({ pk: 'a', index });
      expect(items.map(({ sk }) => sk)).toEqual(['ancient', 'later', 'never', 'text']);
    }
    expect((await store.records()).at(-1)).toMatchObject({
      eventName: 'REMOVE',
      dynamodb: { Keys: { sk: { S: 'due' } } },
      userIdentity: { Type: 'Service', PrincipalId: 'dynamodb.amazonaws.com' },
    });
  });

  test('trims stream records after 24 hours', async () => {
    await store.table.write({ op: 'put', key, item: {} });
    server.expire(Date.now() + 23 * HOUR_MS);
    const [record] = await store.records();
    const SequenceNumber = record?.dynamodb?.SequenceNumber;
    expect(Number(SequenceNumber)).toBeGreaterThan(Number.MAX_SAFE_INTEGER);

    server.expire(Date.now() + 25 * HOUR_MS);
    expect(await store.records()).toEqual([]);
    await expect(
      store.streams.getShardIterator({
        ...store.shard,
        ShardIteratorType: 'AT_SEQUENCE_NUMBER',
        SequenceNumber,
      }),
    ).rejects.toMatchObject({ name: 'TrimmedDataAccessException' });
  });

  test('forgets a transaction token after ten minutes', async () => {
    const counts = [];
    for (const minutes of [0, 9, 11]) {
      server.expire(Date.now() + minutes * 60_000);
      await store.table.transact([{ op: 'update', key, changes: [add('n', 1)] }], 'token');
      counts.push((await store.table.get(key))?.n);
    }
    expect(counts).toEqual([1, 1, 2]);
  });
});

test('a protected table is deleted only once the protection is off', async () => {
  const TableName = store.table.name;
  await store.dynamo.updateTable({ TableName, DeletionProtectionEnabled: true });
  await expect(store.dynamo.deleteTable({ TableName })).rejects.toThrow('protected');
  await store.dynamo.updateTable({ TableName, DeletionProtectionEnabled: false });
  await store.dynamo.deleteTable({ TableName });
  expect((await store.dynamo.listTables({})).TableNames).toEqual(['dev-locks']);
});

test('a table made again under the same name starts empty', async () => {
  await store.table.write({ op: 'put', key, item: { upk: 'a', usk: 'a' } });
  await store.dynamo.deleteTable({ TableName: store.table.name });
  store.close();
  store = await openStore(server.endpoint);
  expect(await store.table.get(key)).toBeUndefined();
  expect((await store.table.query({ pk: 'a', index: 'unfinished' })).items).toEqual([]);
  expect(await store.records()).toEqual([]);
});
