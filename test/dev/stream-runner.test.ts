import { afterEach, beforeEach, describe, expect, test } from '@jest/globals';
import type { DynamoDBRecord } from 'aws-lambda';

import { startEmbeddedStore, type EmbeddedStore } from '../../dev/embedded-store.ts';
import { compileFilters } from '../../dev/event-filter.ts';
import {
  startStreamRunner,
  type FailurePointer,
  type StreamRunner,
  type StreamRunnerOptions,
} from '../../dev/stream-runner.ts';
import { awsSettings } from '../rig/aws.ts';
import { eventually } from '../rig/eventually.ts';
import { startFaultProxy, type FaultProxy } from '../rig/fault-proxy.ts';
import { openStore, type OpenStore } from './open-store.ts';

let server: EmbeddedStore;
let proxy: FaultProxy;
let store: OpenStore;
let runner: StreamRunner | undefined;
/** The numbers in each batch that the handler was given. */
let batches: number[][];
let pointers: FailurePointer[];

beforeEach(async () => {
  server = await startEmbeddedStore({ port: 0 });
  proxy = await startFaultProxy(server.endpoint);
  store = await openStore(server.endpoint);
  [runner, batches, pointers] = [undefined, [], []];
});

afterEach(async () => {
  await runner?.close();
  store.close();
  await proxy.close();
  await server.close();
});

const numberIn = (record: DynamoDBRecord) => Number(record.dynamodb?.NewImage?.n?.N);

const write = (...numbers: number[]) =>
  store.table.transact(
    numbers.map((n) => ({ op: 'put', key: { pk: 'a', sk: `${n}` }, item: { n } })),
  );

/** `failures` gives the identifiers that the handler reports for a batch. */
async function start(
  options: Partial<StreamRunnerOptions> = {},
  failures: (records: DynamoDBRecord[]) => string[] | Promise<string[]> = () => [],
) {
  runner = await startStreamRunner({
    aws: awsSettings(proxy.endpoint),
    table: store.table.name,
    pollMs: 2,
    maxRetries: 2,
    onFailure: (pointer) => pointers.push(pointer),
    async handler({ Records }) {
      batches.push(Records.map(numberIn));
      return {
        batchItemFailures: (await failures(Records)).map((itemIdentifier) => ({ itemIdentifier })),
      };
    },
    ...options,
  });
  return runner;
}

const reporting =
  (...bad: number[]) =>
  (records: DynamoDBRecord[]) =>
    records
      .filter((record) => bad.includes(numberIn(record)))
      .map(({ dynamodb }) => `${dynamodb?.SequenceNumber}`)
      .reverse();

const throwingOn = (bad: number) => (records: DynamoDBRecord[]) => {
  if (records.map(numberIn).includes(bad)) throw new Error('poison');
  return [];
};

async function numbersAt({ DDBStreamBatchInfo: info }: FailurePointer) {
  const { ShardIterator } = await store.streams.getShardIterator({
    StreamArn: info.streamArn,
    ShardId: info.shardId,
    ShardIteratorType: 'AT_SEQUENCE_NUMBER',
    SequenceNumber: info.startSequenceNumber,
  });
  const { Records = [] } = await store.streams.getRecords({ ShardIterator, Limit: info.batchSize });
  expect(Records.at(-1)?.dynamodb?.SequenceNumber).toBe(info.endSequenceNumber);
  return Records.map(({ dynamodb }) => Number(dynamodb?.NewImage?.n?.N));
}

test('delivers from the oldest record, in order and in batches', async () => {
  await write(1, 2, 3, 4, 5);
  const { drained } = await start({ batchSize: 2 });
  await drained();
  await write(6);
  await drained();
  expect(batches).toEqual([[1, 2], [3, 4], [5], [6]]);
});

test('an event has the form that Lambda gives it', async () => {
  const expires = Math.floor(Date.now() / 1000) + 60;
  const Item = {
    pk: { S: 'a' },
    sk: { S: 'a' },
    expires: { N: `${expires}` },
    b: { B: Uint8Array.of(255) },
  };
  await store.dynamo.putItem({ TableName: store.table.name, Item });
  server.expire((expires + 1) * 1000);
  const seen: DynamoDBRecord[] = [];
  let remainingMs = 0;
  const { drained, streamArn } = await start({
    async handler({ Records }, context) {
      seen.push(...Records);
      remainingMs = context.getRemainingTimeInMillis();
    },
  });
  await drained();
  expect(remainingMs).toBeGreaterThan(0);
  expect(seen[1]).toMatchObject({
    eventName: 'REMOVE',
    eventSourceARN: streamArn,
    userIdentity: { type: 'Service', principalId: 'dynamodb.amazonaws.com' },
    dynamodb: {
      ApproximateCreationDateTime: expect.closeTo(expires - 60, -2),
      OldImage: { b: { B: '/w==' } },
    },
  });
});

test('records that no filter matches cause no call', async () => {
  await write(1, 2, 3, 4);
  const filters = ['1', '4'].map((N) =>
    JSON.stringify({ dynamodb: { NewImage: { n: { N: [N] } } } }),
  );
  await (await start({ filters, batchSize: 1 })).drained();
  expect(batches).toEqual([[1], [4]]);
});

describe('without bisection', () => {
  test('all from the lowest reported failure is retried, and then set aside', async () => {
    await write(1, 2, 3, 4, 5);
    await (await start({ bisect: false, batchSize: 4 }, reporting(2, 4))).drained();
    expect(batches).toEqual([[1, 2, 3, 4], [2, 3, 4], [2, 3, 4], [5]]);
    expect(await Promise.all(pointers.map(numbersAt))).toEqual([[2, 3, 4]]);
    expect(pointers[0]?.requestContext).toMatchObject({
      condition: 'RetryAttemptsExhausted',
      approximateInvokeCount: 3,
    });
  });

  test.each(['', '7'])('the identifier "%s" fails the whole batch', async (identifier) => {
    await write(1, 2);
    await (
      await start({ bisect: false }, () => (batches.length === 1 ? [identifier] : []))
    ).drained();
    expect([batches, pointers]).toEqual([
      [
        [1, 2],
        [1, 2],
      ],
      [],
    ]);
  });
});

describe('with bisection', () => {
  test('a record that makes the handler throw is set aside alone', async () => {
    await write(1, 2, 3, 4);
    await (await start({}, throwingOn(3))).drained();
    expect(batches).toEqual([[1, 2, 3, 4], [1, 2], [3, 4], [3], [3], [3], [4]]);
    expect(await Promise.all(pointers.map(numbersAt))).toEqual([[3]]);
    expect(pointers[0]?.responseContext.functionError).toBe('Unhandled');
  });

  test('so is a reported one, and what came before it is not delivered again', async () => {
    await write(1, 2, 3, 4);
    await (await start({ maxRetries: 0 }, reporting(3))).drained();
    expect(batches).toEqual([[1, 2, 3, 4], [3, 4], [3], [4]]);
    expect(await Promise.all(pointers.map(numbersAt))).toEqual([[3]]);
  });
});

test('a destination that fails holds nothing back', async () => {
  await write(1, 2);
  const onFailure = () => Promise.reject(new Error('no queue'));
  await (await start({ maxRetries: 0, onFailure }, throwingOn(1))).drained();
  expect(batches.at(-1)).toEqual([2]);
});

test('a pause waits for the running call, and holds back the next until resumed', async () => {
  await write(1, 2);
  const events: string[] = [];
  let finish = () => {};
  const { pause, resume, drained } = await start({ batchSize: 1 }, async () => {
    if (batches.length === 1) await new Promise<void>((resolve) => (finish = resolve));
    events.push('handled');
    return [];
  });
  await eventually(() => batches.length === 1);
  const paused = pause().then(() => events.push('paused'));
  await write(3);
  finish();
  await paused;
  await write(4);
  expect([events, batches]).toEqual([['handled', 'paused'], [[1]]]);
  resume();
  await drained();
  expect(batches).toEqual([[1], [2], [3], [4]]);
});

test('reading goes on where it was after an outage, and at the horizon after a trim', async () => {
  await write(1);
  const { drained, pause, resume } = await start();
  await drained();
  const outage = proxy.inject({ kind: 'error', type: 'ExpiredIteratorException' });
  await eventually(() => outage.hits.length > 1);
  await write(2);
  await outage.clear();
  await drained();

  const held = proxy.inject({ kind: 'delay' });
  await held.struck;
  await pause();
  await write(3);
  server.expire(Date.now() + 25 * 3_600_000);
  await write(4);
  await held.clear();
  resume();
  await drained();
  expect(batches).toEqual([[1], [2], [4]]);
});

test('it finishes a stream that was turned off, and does not follow the next', async () => {
  await write(1);
  const { drained, resume } = await start({ paused: true });
  for (const StreamEnabled of [false, true]) {
    await store.dynamo.updateTable({
      TableName: store.table.name,
      StreamSpecification: { StreamEnabled, StreamViewType: 'NEW_IMAGE' },
    });
  }
  await write(2);
  resume();
  await drained();
  expect(batches).toEqual([[1]]);
});

test('a table without a stream is refused', async () => {
  await expect(start({ table: 'dev-locks' })).rejects.toThrow('table dev-locks has no stream');
});

describe('filters', () => {
  const event = { name: 'INSERT', image: { state: { S: 'adding' } } };

  test.each([
    [{ name: ['MODIFY', 'INSERT'] }, true],
    [{ name: ['INSERT'], image: { state: { S: ['removing'] } } }, false],
    [{ image: { state: { S: [{ prefix: 'add' }] } } }, true],
    [{ image: { state: { S: [{ exists: true }] } } }, true],
    [{ image: { state: [{ exists: true }] } }, false],
    [{ image: { other: { S: [{ exists: false }] } } }, true],
    [{ name: [{ 'anything-but': ['REMOVE'] }] }, true],
    [{ name: [{ 'anything-but': 'INSERT' }] }, false],
    [{ other: [{ 'anything-but': 'INSERT' }] }, false],
  ])('%j gives %s', (pattern, passes) => {
    expect(compileFilters([JSON.stringify(pattern)])(event)).toBe(passes);
  });

  test('a sixth pattern or an unknown rule is refused', () => {
    expect(() => compileFilters(Array(6).fill('{}'))).toThrow('up to 5 filters');
    expect(() => compileFilters(['{"a":[{"cidr":"x"}]}'])).toThrow('does not understand');
    expect(() => compileFilters(['{"a":"not a list"}'])).toThrow('does not understand');
  });
});
