import { setTimeout } from 'node:timers/promises';
import { DynamoDBStreams } from '@aws-sdk/client-dynamodb-streams';
import { afterAll, beforeAll, describe, expect, test } from '@jest/globals';
import type { SQSEvent } from 'aws-lambda';
import { entryKey } from '../../core/counters/items/layout.ts';
import { lambdaContext } from '../../dev/lambda-invocation.ts';
import type { FailurePointer, StreamRunner } from '../../dev/stream-runner.ts';
import { createCountHandler } from '../../lambdas/count-handler.ts';
import { createRedriveHandler } from '../../lambdas/redrive-handler.ts';
import { SILENT } from '../../store/node-runtime.ts';
import { MAX_RECEIVES } from '../../store/queues.ts';
import { parsePointer, readBack } from '../../store/streams.ts';
import { ENTRY, times, useSetting } from '../counters/setting.ts';

const it = useSetting();

const pointers: FailurePointer[] = [];
const logged: { message: string; err?: Error }[] = [];
let delivered = 0;
let stream: StreamRunner;
let streams: DynamoDBStreams;

beforeAll(async () => {
  const count = createCountHandler(async () => it.ports);
  streams = new DynamoDBStreams(it.stack.aws);
  stream = await it.stack.startStream({
    handler: (event, context) => ((delivered += event.Records.length), count(event, context)),
    onFailure: (pointer) => pointers.push(pointer),
    batchSize: 1000,
    maxRetries: 1,
    pollMs: 10,
    paused: true,
  });
});

afterAll(() => streams.destroy());

async function filled(entries: number) {
  const of = it.declare();
  const counters = it.writer(it.direct);
  await it.fill(counters, of, entries);
  return of;
}

/** Runs the stream until it is empty, and gives what it set aside. */
async function drain() {
  stream.resume();
  await stream.drained();
  await stream.pause();
  return pointers.splice(0).map((pointer) => JSON.stringify(pointer));
}

/** Gives the positions of the messages that failed. */
async function redrive(bodies: readonly string[], receives = 1) {
  const log = {
    ...SILENT,
    error: (fields: object, message: string) => logged.push({ ...fields, message }),
  };
  const attributes = { ApproximateReceiveCount: `${receives}` };
  const Records = bodies.map((body, n) => ({ messageId: `${n}`, body, attributes }));
  const handler = createRedriveHandler(async () => it.ports, streams, log);
  const { batchItemFailures } = await handler({ Records } as SQSEvent, lambdaContext());
  return batchItemFailures.map(({ itemIdentifier }) => Number(itemIdentifier));
}

/** Messages for a key whose records all failed. */
async function setAside(entries: number) {
  const of = await filled(entries);
  const outage = it.proxy.inject({ kind: 'error', type: 'AccessDeniedException' });
  const bodies = await drain();
  await outage.clear();
  expect(await it.counts(of)).toEqual([entries, 0]);
  return { of, bodies };
}

describe('count', () => {
  test('folds a backlog into a transaction per 99 entries, and never meets its own writes', async () => {
    const of = await filled(198);
    it.proxy.resetCounts();
    expect(await drain()).toEqual([]);
    expect(await it.counts(of)).toEqual([198, 198]);
    expect([delivered, it.proxy.count({ write: true })]).toEqual([198, 2]);
  });

  test('sets one poison record of 100 aside, counts the rest once, and redrives it when mended', async () => {
    const of = await filled(100);
    const poison = entryKey({ ...of, id: '41' });
    const on = { ...poison, write: true };
    const refusal = it.proxy.inject({ kind: 'error', type: 'ValidationException', on });
    const bodies = await drain();
    expect(await it.counts(of)).toEqual([100, 99]);
    expect(bodies).toHaveLength(1);
    expect(await readBack(streams, parsePointer(bodies[0]!))).toEqual([poison]);

    expect(await redrive(bodies, MAX_RECEIVES)).toEqual([0]);
    expect(logged.at(-1)).toMatchObject({
      message: 'message parked',
      err: { message: expect.stringContaining('"41"'), cause: { fault: 'rejected' } },
    });
    await refusal.clear();
    expect(await redrive(bodies)).toEqual([]);
    expect(await it.counts(of)).toEqual([100, 100]);
  });
});

describe('redrive', () => {
  test('applies records once however often it runs, and fails only what it cannot read', async () => {
    const { of, bodies } = await setAside(3);
    const other = bodies[0]!.replace('-counters/', '-locks/');
    const unreadable = ['', 'null', '{"DDBStreamBatchInfo":{"streamArn":7}}', other];
    const runs = await Promise.all(times(2, () => redrive([...unreadable, ...bodies])));
    expect(runs).toEqual(times(2, () => [0, 1, 2, 3]));
    expect(logged.at(-1)?.message).toBe('message will be retried');
    expect(await it.counts(of)).toEqual([3, 3]);
  });

  test('invocations that run side by side read a shard one at a time', async () => {
    const { of, bodies } = await setAside(2);
    let [reading, most] = [0, 0];
    streams.middlewareStack.add(
      (next) => async (request) => {
        most = Math.max(most, ++reading);
        await setTimeout(30);
        return next(request).finally(() => reading--);
      },
      { name: 'readers' },
    );
    const runs = await Promise.all(times(5, () => redrive(bodies)));
    streams.middlewareStack.remove('readers');
    expect([runs.flat(), most]).toEqual([[], 1]);
    expect(await it.counts(of)).toEqual([2, 2]);
  });

  test('gives a shard back through a throttle, so that the next message can read it', async () => {
    const { of, bodies } = await setAside(2);
    const on = { write: true, pk: /^shard#/ };
    const throttle = it.proxy.inject({ kind: 'throttle', on, skip: 1, times: 1 });
    expect(await redrive([...bodies, ...bodies])).toEqual([]);
    expect(throttle.hits).toHaveLength(1);
    expect(await it.counts(of)).toEqual([2, 2]);
  });

  test('sweeps when the stream was replaced', async () => {
    const { of, bodies } = await setAside(2);
    const stale = bodies[0]!.replace(/\/stream\/\d{4}/, '/stream/2001');
    expect(await redrive([stale])).toEqual([]);
    expect(await it.counts(of)).toEqual([2, 2]);
  });

  test('sweeps when the records were trimmed, and fails while the sweep does', async () => {
    const { of, bodies } = await setAside(2);
    it.stack.store.expire(Date.now() + 25 * 3_600_000);
    expect(await readBack(streams, parsePointer(bodies[0]!))).toBeUndefined();
    const on = { write: true, pk: ENTRY };
    const outage = it.proxy.inject({ kind: 'error', type: 'AccessDeniedException', on });
    expect(await redrive(bodies.slice(0, 1))).toEqual([0]);
    await outage.clear();
    expect(await redrive(bodies.slice(0, 1))).toEqual([]);
    expect(await it.counts(of)).toEqual([2, 2]);
  });
});
