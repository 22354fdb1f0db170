import { DynamoDB } from '@aws-sdk/client-dynamodb';
import { afterEach, beforeEach, describe, expect, test } from '@jest/globals';

import { add, missing } from '../../core/clauses.ts';
import type { Table } from '../../core/table.ts';
import { connectStore, type Store } from '../../store/connect.ts';
import { nodeRuntime, SILENT } from '../../store/node-runtime.ts';
import { awsSettings } from './aws.ts';
import { Capacity, onDemand, provisioned } from './capacity.ts';
import { eventually } from './eventually.ts';
import { startFaultProxy, type Fault, type FaultProxy, type ProxyOptions } from './fault-proxy.ts';
import { startStack, type Stack, manifest } from './stack.ts';

const [a, b] = [
  { pk: 'a', sk: '1' },
  { pk: 'b', sk: '2' },
];
const raise = (key = a) => ({ op: 'update', key, changes: [add('n', 1)] }) as const;
const outcome = (request: Promise<unknown>) =>
  request.then(
    () => 'ok',
    (error) => error.fault,
  );

let stack: Stack & { store: { close(): Promise<void> } };
let proxy: FaultProxy;
let client: Store;
let table: Table;

const stored = async (key = a) => (await stack.direct.locks.get(key))?.n;

async function open(options?: ProxyOptions) {
  proxy = await startFaultProxy(stack.aws.endpoint, options);
  const aws = awsSettings(proxy.endpoint, 'me');
  client = connectStore({
    name: stack.name,
    runtime: nodeRuntime(SILENT),
    aws,
    deadlineMs: 30_000,
  });
  table = client.locks;
}

async function reopen(options: ProxyOptions) {
  client.close();
  await proxy.close();
  await open(options);
}

beforeEach(async () => {
  stack = await startStack({ manifests: manifest('Lock', 'orders') });
  await open();
});

afterEach(async () => {
  client.close();
  await proxy.close();
  await stack.close();
});

describe('faults', () => {
  test.each<[Fault, string, number | undefined]>([
    [{ kind: 'throttle' }, 'throttled', undefined],
    [{ kind: 'conflict' }, 'conflict', undefined],
    [{ kind: 'error', type: 'AccessDeniedException' }, 'denied', undefined],
    [{ kind: 'error', type: 'InternalServerError', status: 500 }, 'ambiguous', undefined],
    [{ kind: 'lose-request' }, 'ambiguous', undefined],
    [{ kind: 'lose-reply' }, 'ambiguous', 1],
    [{ kind: 'delay', wait: 1 }, 'ok', 1],
  ])('%j looks %s and leaves %s, alone or in a transaction', async (fault, seen, left) => {
    proxy.inject(fault);
    expect([
      await outcome(table.write(raise(a))),
      await outcome(table.transact([raise(b)])),
    ]).toEqual([seen, seen]);
    expect([await stored(a), await stored(b)]).toEqual([left, left]);
  });

  test('a late write fails its sender first, and applies when let go', async () => {
    const late = proxy.inject({ kind: 'late' });
    expect([await outcome(table.write(raise())), await stored()]).toEqual(['ambiguous', undefined]);
    await late.clear();
    expect(await stored()).toBe(1);
  });

  test('a delayed request is overtaken, and a delayed reply is already applied', async () => {
    const delayed = proxy.inject({ kind: 'delay', times: 1 });
    const slow = table.write(raise());
    await delayed.struck;
    let release = () => {};
    proxy.inject({
      kind: 'delay-reply',
      wait: new Promise<void>((resolve) => (release = resolve)),
      times: 1,
    });
    let answered = false;
    const fast = table.write(raise()).finally(() => (answered = true));
    await eventually(async () => (await stored()) === 1);
    await delayed.clear();
    expect([(await slow).item?.n, answered]).toEqual([2, false]);
    release();
    expect((await fast).item?.n).toBe(1);
  });

  test('a partition swallows requests for good', async () => {
    const partition = proxy.inject({ kind: 'partition' });
    const swallowed = outcome(table.write(raise()));
    await partition.struck;
    expect(await Promise.race([swallowed, stored()])).toBeUndefined();
    await partition.clear();
    expect(await swallowed).toBe('ambiguous');
    expect((await table.write(raise())).item?.n).toBe(1);
  });

  test('connections can be refused, and accepted again', async () => {
    const accept = await proxy.refuseConnections();
    expect(await outcome(table.write(raise()))).toBe('unreachable');
    await accept();
    expect((await table.write(raise())).item?.n).toBe(1);
  });

  test('a store that is down resets the connection', async () => {
    await stack.store.close();
    expect(await outcome(table.write(raise()))).toBe('ambiguous');
  });

  test('shifted Date headers move the store clock', async () => {
    proxy.inject({ kind: 'date', shiftMs: 3_600_000 });
    await client.syncClock();
    expect((client.storeClock.now().earliest - Date.now()) / 60_000).toBeCloseTo(60, 0);
  });

  test('a fault strikes only what it is aimed at, and conflicts strike no read', async () => {
    proxy.inject({ kind: 'conflict', on: { pk: 'a' }, skip: 1, times: 2 });
    const outcomes = [await outcome(table.get(a))];
    for (const key of [a, b, a, a, a]) outcomes.push(await outcome(table.write(raise(key))));
    expect(outcomes).toEqual(['ok', 'ok', 'ok', 'conflict', 'conflict', 'ok']);
  });
});

describe('counting', () => {
  test('requests are told apart by operation, table, key and caller', async () => {
    await table.write(raise(a));
    await table.write({ ...raise(a), when: missing('n') });
    await table.transact([raise(a), raise(b)]);
    await client.counters.getMany([a, b]);
    expect({
      all: proxy.count(),
      mine: proxy.count({ caller: 'me' }),
      others: proxy.count({ caller: 'you' }),
      writes: proxy.count({ write: true }),
      updates: proxy.count({ operation: 'UpdateItem' }),
      counters: proxy.count({ table: /-counters$/ }),
      b: proxy.count({ pk: 'b' }),
      notB: proxy.count({ not: { pk: 'b' } }),
      mixedKey: proxy.count({ pk: 'a', sk: '2' }),
      refused: proxy.count(({ error }) => error === 'ConditionalCheckFailedException'),
    }).toEqual({
      all: 4,
      mine: 4,
      others: 0,
      writes: 3,
      updates: 2,
      counters: 1,
      b: 2,
      notB: 2,
      mixedKey: 0,
      refused: 1,
    });
    proxy.resetCounts();
    expect(proxy.count()).toBe(0);
  });

  test('a write costs the whole item, also when refused, and double in a transaction', async () => {
    const large = { op: 'put', key: a, item: { padding: 'x'.repeat(2500) } } as const;
    await table.write(large);
    await table.write(raise(a));
    await table.write({ ...raise(a), when: missing('n') });
    await table.transact([raise(a), raise(b)]);
    await table.get(a);
    await table.write({ op: 'put', key: a, item: {} });
    await table.write(raise(a));
    proxy.inject({ kind: 'throttle' });
    await outcome(table.write(large));
    expect(proxy.requests().map(({ writeUnits }) => writeUnits)).toEqual([3, 3, 3, 8, 0, 3, 1, 0]);
    expect(proxy.writeUnits({ operation: 'PutItem' })).toBe(6);
  });
});

describe("DynamoDB's rules", () => {
  test('an item that has spent its units is throttled, and no other', async () => {
    await reopen({ rules: { writeUnitsPerSecond: 1 } });
    await table.write({ op: 'put', key: a, item: { padding: 'x'.repeat(100_000) } });
    expect(await outcome(table.write(raise(a)))).toBe('throttled');
    expect(await outcome(table.transact([raise(b), raise(a)]))).toBe('throttled');
    expect((await table.write(raise(b))).item?.n).toBe(1);
  });

  test('keys share their partition and their table, and a throttle says which is spent', async () => {
    const spend = { op: 'put', key: a, item: { padding: 'x'.repeat(100_000) } } as const;
    const cause = (write) =>
      table.write(write).then(
        () => 'ok',
        (error) => error.throttledBy,
      );
    const limits = { ...onDemand(2), perPartition: { read: 1, write: 1 } };
    const partitions = new Capacity(limits, () => 0);
    const keys = Array.from({ length: 8 }, (_, n) => ({ pk: `key-${n}`, sk: '-' }));
    await reopen({ rules: { limits } });
    await table.write(spend);
    const [near, far] = [true, false].map((shared) =>
      keys.find(
        ({ pk }) => (partitions.partitionOf(pk) === partitions.partitionOf(a.pk)) === shared,
      ),
    );
    expect([await cause(raise(near)), await cause(raise(far))]).toEqual(['partition', 'ok']);
    proxy.setRules({ limits: provisioned(1, 1) });
    await table.write(spend);
    expect(await cause(raise(far))).toBe('table');
  });

  test('a batch read beyond the limit is answered in part', async () => {
    const keys = Array.from({ length: 30 }, (_, n) => ({ pk: `key-${n}`, sk: '-' }));
    for (const key of keys) await table.write(raise(key));
    await reopen({ rules: { limits: provisioned(10, 10) } });
    const client = new DynamoDB(awsSettings(proxy.endpoint));
    const Keys = keys.map(({ pk, sk }) => ({ pk: { S: pk }, sk: { S: sk } }));
    const reply = await client.batchGetItem({ RequestItems: { [table.name]: { Keys } } });
    client.destroy();
    const [read, unread] = [reply.Responses[table.name], reply.UnprocessedKeys[table.name].Keys];
    expect(read.length).toBeGreaterThanOrEqual(10);
    expect([...read, ...unread].map(({ pk }) => pk.S).sort()).toEqual(
      keys.map(({ pk }) => pk).sort(),
    );
  });

  test('a hot item gets its rate and one burst, and recovers', async () => {
    await reopen({ rules: { writeUnitsPerSecond: 10 } });
    const startedAt = performance.now();
    await Promise.all(Array.from({ length: 60 }, () => outcome(table.write(raise()))));
    const admitted = Number(await stored());
    expect(admitted).toBeGreaterThanOrEqual(10);
    expect(admitted).toBeLessThanOrEqual(11 + (performance.now() - startedAt) / 100);
    await eventually(() => table.write(raise()));
  });

  test('items conflict just while their transaction is in flight', async () => {
    // A second proxy, nearer the store, holds the transaction in flight.
    const inner = stack.proxy;
    stack = { ...stack, aws: awsSettings(inner.endpoint) };
    await reopen({ rules: { transactionConflicts: true } });
    const held = inner.inject({ kind: 'delay', times: 1 });
    const running = table.transact([{ op: 'check', key: a, when: missing('n') }]);
    await held.struck;
    const others = [
      table.write(raise(a)),
      table.transact([raise(b), raise(a)]),
      table.get(a),
      table.write(raise(b)),
    ];
    expect(await Promise.all(others.map(outcome))).toEqual(['conflict', 'conflict', 'ok', 'ok']);
    await held.clear();
    expect(await running).toEqual({ applied: true });
    expect(await outcome(table.write(raise(a)))).toBe('ok');
  });

  test('latency is added to every request, refused or not', async () => {
    await reopen({ latencyMs: 100 });
    proxy.inject({ kind: 'throttle', times: 1 });
    const startedAt = performance.now();
    expect([await outcome(table.get(a)), await outcome(table.get(a))]).toEqual(['throttled', 'ok']);
    expect(performance.now() - startedAt).toBeGreaterThan(195);
  });
});
