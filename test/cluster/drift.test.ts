// AWS changes, refuses, lags and hangs behind the operator's back. Each case has its own store.
import type { TableDescription } from '@aws-sdk/client-dynamodb';
import type { ListEventSourceMappingsResponse } from '@aws-sdk/client-lambda';
import { afterAll, beforeAll, expect, test } from '@jest/globals';
import { toDefinition } from '../../core/manifests/resource.ts';
import { saveDefinitions } from '../../core/definitions/stored.ts';
import { connectStore } from '../../store/connect.ts';
import { nodeRuntime, SILENT } from '../../store/node-runtime.ts';
import { eventually } from '../rig/eventually.ts';
import { editing, isWrite, refusal } from './harness/aws-proxy.ts';
import {
  install,
  labelledPod,
  resource,
  SETUP_MS,
  type Installation,
} from './harness/installation.ts';

let site: Installation;
let operator: Awaited<ReturnType<Installation['startOperator']>>;

beforeAll(async () => {
  site = await install({ resync: '2s', sweepInterval: '2s' });
  operator = await site.startOperator('operator');
  await site.kube.createNamespace('shop');
}, SETUP_MS);

afterAll(() => site?.close());

const soon = <T>(check: () => Promise<T>) =>
  eventually(check, { timeoutMs: 55_000, intervalMs: 250 });
const callsTo = (name: string) => site.proxy.calls.filter(({ text }) => text.includes(name));
const table = async (TableName: string) => (await site.dynamo.describeTable({ TableName })).Table!;

/** A Store, a Lock and a Quota of one name. The store in AWS is tallylock-NAME. */
const declare = (name: string, spec: object = {}) =>
  site.kube.apply(
    resource('Store', `shop/${name}`, { storeName: `tallylock-${name}`, ...spec }),
    resource('Lock', `shop/${name}`, { storeRef: name }),
    resource('Counter', `shop/${name}`, { storeRef: name, limit: 5 }),
  );

const once = (...[action, about, handler]: Parameters<typeof site.proxy.intercept>) => {
  const stop = site.proxy.intercept(action, about, (forward) => (stop(), handler(forward)));
};

async function expectNoMoreWrites(name: string) {
  await site.reaches('Store', `shop/${name}`);
  const from = callsTo(`tallylock-${name}-`).length;
  const since = () => callsTo(`tallylock-${name}-`).slice(from);
  await soon(
    async () => since().filter(({ action }) => /DescribeTimeToLive/.test(action)).length > 4,
  );
  expect(since().filter(isWrite)).toEqual([]);
}

// The first four wait on the operator's own timers, and the rest run meanwhile.
test.concurrent(
  'without the stream, the sweep counts, and its backlog is reported',
  async () => {
    site.proxy.intercept(/CreateEventSourceMapping/, 'tallylock-swept', () =>
      refusal(400, 'InvalidParameterValueException', 'the function is gone'),
    );
    const mend = site.proxy.intercept(/TransactWriteItems/, 'tallylock-swept-counters', () =>
      refusal(400, 'ValidationException'),
    );
    await declare('swept');
    for (const kind of ['Store', 'Counter']) await site.reaches(kind, 'shop/swept', 'AwsRefused');
    const pod = labelledPod('shop/swept', {}, { 'tallylock.dev/store': 'swept' });
    const { counters } = await site.startSidecar(await site.createPod(pod));
    const key = { counter: 'swept', key: 'acme' };
    for (const id of ['a', 'b', 'c']) await counters.add({ ...key, id });

    await soon(async () => (await site.get('Store', 'shop/swept')).status.backlog === 3);
    expect(await operator.metric('backlog_entries{store="shop/swept"}')).toBe(3);
    mend();
    await soon(async () => (await counters.get(key)).eventual === 3n);
    await soon(async () => (await site.get('Store', 'shop/swept')).status.backlog === 0);
  },
  120_000,
);

test.concurrent("AWS's lag after a create makes nothing twice", async () => {
  const name = 'tallylock-slow';
  once(/CreateTable/, `${name}-counters`, (forward) => {
    once(/DescribeTable/, `${name}-counters`, () => {
      const creating = editing<{ Table: TableDescription }>(
        ({ Table }) => (Table.TableStatus = 'CREATING'),
      );
      once(/DescribeTable/, `${name}-counters`, creating);
      return refusal(400, 'ResourceNotFoundException');
    });
    return forward();
  });
  // The reply to the create is lost, the next list lags, and AWS refuses a duplicate.
  once(/CreateEventSourceMapping/, `${name}-counters`, async (forward) => {
    await forward();
    const empty = editing<ListEventSourceMappingsResponse>(
      (body) => (body.EventSourceMappings = []),
    );
    once(/ListEventSourceMappings/, `${name}-counters`, empty);
    site.proxy.intercept(/CreateEventSourceMapping/, `${name}-counters`, () =>
      refusal(409, 'ResourceConflictException'),
    );
    throw new Error('reset');
  });
  await declare('slow');
  await site.reaches('Counter', 'shop/slow');
  expect(await site.mappings(name)).toHaveLength(2);
  const count = (action: string) => callsTo(name).filter((call) => call.action === action).length;
  expect([count('dynamodb:CreateTable'), count('dynamodb:UpdateTimeToLive')]).toEqual([2, 2]);
  const events = (await site.events('shop')).filter((event) => event.startsWith('Store slow'));
  expect(events).toContain('Store slow Normal Provisioning');
  expect(events.filter((event) => event.includes('Warning'))).toEqual([]);
});

test.concurrent("a new table without its tags is not taken for a stranger's", async () => {
  once(/ListTagsOfResource/, 'tallylock-young-locks', () => {
    once(/ListTagsOfResource/, 'tallylock-young-locks', () => ({ status: 200, body: '{}' }));
    return refusal(400, 'ResourceNotFoundException');
  });
  once(/GetQueueAttributes/, 'tallylock-young-retry', () => refusal(400, 'QueueDoesNotExist'));
  await declare('young');
  const events = async () => (await site.events('shop')).filter((e) => e.startsWith('Store young'));
  await soon(async () => (await events()).includes('Store young Normal Ready'));
  expect((await events()).sort()).toEqual([
    'Store young Normal Provisioning',
    'Store young Normal Ready',
  ]);
});

test.concurrent('a store on which AWS hangs delays no other', async () => {
  const { promise: released, resolve: release } = Promise.withResolvers<void>();
  site.proxy.intercept(/./, 'tallylock-hung', (forward) => released.then(forward));
  await declare('hung');
  await soon(async () => callsTo('tallylock-hung').length > 0);
  await declare('brisk');
  await site.reaches('Counter', 'shop/brisk');
  const { holding, message } = await site.reaches('Store', 'shop/hung', 'AwsUnavailable');
  expect(holding).toEqual(['Reconciling']);
  expect(message).toMatch(/dynamodb:DescribeTable on tallylock-hung-locks/);
  release();
  await site.reaches('Counter', 'shop/hung');
});

test.concurrent("a Store's settings reach AWS, follow its spec, and then rest", async () => {
  const TableName = 'tallylock-tuned-counters';
  await declare('tuned', { pointInTimeRecovery: true, tags: { team: 'a', cost: '1' } });
  await site.reaches('Store', 'shop/tuned');
  const backups = await site.dynamo.describeContinuousBackups({ TableName });
  expect(backups.ContinuousBackupsDescription?.PointInTimeRecoveryDescription).toMatchObject({
    PointInTimeRecoveryStatus: 'ENABLED',
  });

  const ResourceArn = (await table(TableName)).TableArn;
  await site.dynamo.tagResource({ ResourceArn, Tags: [{ Key: 'audit', Value: 'yes' }] });
  await site.patch('Store', 'shop/tuned', {
    tags: { team: 'b', cost: null },
    billing: { mode: 'Provisioned', readUnits: 7, writeUnits: 9 },
  });
  await site.reaches('Store', 'shop/tuned');
  const { QueueUrl } = await site.sqs.getQueueUrl({ QueueName: 'tallylock-tuned-retry' });
  for (const tags of [
    await site.tagsOf(TableName),
    (await site.sqs.listQueueTags({ QueueUrl })).Tags,
  ]) {
    expect(tags).toMatchObject({ team: 'b' });
    expect(tags).not.toHaveProperty('cost');
  }
  expect(await site.tagsOf(TableName)).toMatchObject({ audit: 'yes' });
  const ProvisionedThroughput = { ReadCapacityUnits: 7, WriteCapacityUnits: 9 };
  expect(await table(TableName)).toMatchObject({
    ProvisionedThroughput,
    GlobalSecondaryIndexes: [{ ProvisionedThroughput }],
  });
  await expectNoMoreWrites('tuned');
});

test.concurrent('changes made by hand are undone', async () => {
  const TableName = 'tallylock-meddled-locks';
  await declare('meddled');
  await site.reaches('Counter', 'shop/meddled');
  const { QueueUrl } = await site.sqs.getQueueUrl({ QueueName: 'tallylock-meddled-retry' });
  const Key = { pk: { S: 'definitions' }, sk: { S: 'Counter#meddled' } };
  const observe = async () => ({
    ttl: (await site.dynamo.describeTimeToLive({ TableName })).TimeToLiveDescription,
    definition: (await site.dynamo.getItem({ TableName, Key })).Item,
    indexes: (await table('tallylock-meddled-counters')).GlobalSecondaryIndexes?.length,
    queue: (await site.sqs.getQueueAttributes({ QueueUrl, AttributeNames: ['VisibilityTimeout'] }))
      .Attributes,
    mappings: (await site.mappings('tallylock-meddled')).map((m) => [m.State, m.BatchSize]),
  });
  const before = await observe();

  const [stream, queue] = await site.mappings('tallylock-meddled');
  await site.lambda.updateEventSourceMapping({ UUID: stream!.UUID, Enabled: false });
  await site.lambda.updateEventSourceMapping({ UUID: queue!.UUID, BatchSize: 1 });
  await site.sqs.setQueueAttributes({ QueueUrl, Attributes: { VisibilityTimeout: '1' } });
  await site.dynamo.deleteItem({ TableName, Key });
  await site.dynamo.updateTimeToLive({
    TableName,
    TimeToLiveSpecification: { AttributeName: 'expires', Enabled: false },
  });
  await site.dynamo.updateTable({
    TableName: 'tallylock-meddled-counters',
    GlobalSecondaryIndexUpdates: [{ Delete: { IndexName: 'unfinished' } }],
  });
  await soon(async () => expect(await observe()).toEqual(before));
  await expectNoMoreWrites('meddled');
});

test.concurrent('the mapping follows a stream that was turned off to its new ARN', async () => {
  const TableName = 'tallylock-moved-counters';
  await declare('moved');
  const { streamArn: old } = await site.reaches('Store', 'shop/moved');
  await site.dynamo.updateTable({ TableName, StreamSpecification: { StreamEnabled: false } });
  await soon(async () => {
    const { LatestStreamArn, StreamSpecification } = await table(TableName);
    expect(StreamSpecification?.StreamEnabled).toBe(true);
    expect(LatestStreamArn).not.toBe(old);
    const sources = (await site.mappings('tallylock-moved')).map((m) => m.EventSourceArn);
    expect(sources.filter((arn) => arn?.includes('/stream/'))).toEqual([LatestStreamArn]);
    expect((await site.get('Store', 'shop/moved')).status.streamArn).toBe(LatestStreamArn);
  });
});

test.concurrent('a deleted table comes back with a warning', async () => {
  await site.kube.apply(resource('Store', 'shop/lost', { storeName: 'tallylock-lost' }));
  await site.reaches('Store', 'shop/lost');
  await site.dynamo.deleteTable({ TableName: 'tallylock-lost-counters' });
  await soon(async () => (await site.events('shop')).includes('Store lost Warning Recreated'));
  expect(await site.tables()).toContain('tallylock-lost-counters');
});

test.concurrent(
  'a refusal names the action and the resource, spares Locks, and clears',
  async () => {
    const mend = site.proxy.intercept(/CreateQueue/, 'tallylock-denied-retry', () =>
      refusal(403, 'AccessDeniedException', 'a service control policy forbids it'),
    );
    await declare('denied');
    for (const kind of ['Store', 'Counter']) {
      expect(await site.reaches(kind, 'shop/denied', 'AwsRefused')).toMatchObject({
        holding: ['Stalled'],
        message: expect.stringMatching(/sqs:CreateQueue on tallylock-denied-retry.*policy forbids/),
      });
    }
    await site.reaches('Lock', 'shop/denied');
    await soon(async () => callsTo('tallylock-denied-retry').filter(isWrite).length > 3);
    mend();
    await site.reaches('Counter', 'shop/denied');
    await soon(async () => {
      const events = (await site.events('shop')).filter((event) =>
        event.startsWith('Store denied'),
      );
      expect(events.sort()).toEqual([
        'Store denied Normal Ready',
        'Store denied Warning AwsRefused',
      ]);
    });
  },
);

test.concurrent('throttling is waited out without a word', async () => {
  let throttles = 3;
  site.proxy.intercept(/ListTagsOfResource/, 'tallylock-busy', (forward) =>
    throttles-- > 0 ? refusal(400, 'ThrottlingException') : forward(),
  );
  await declare('busy');
  const events = async () => (await site.events('shop')).filter((e) => e.startsWith('Store busy'));
  await soon(async () => (await events()).includes('Store busy Normal Ready'));
  expect(await events()).toHaveLength(1);
  expect(throttles).toBeLessThan(0);
});

test.concurrent('a definition that cannot be stored keeps no other out', async () => {
  await declare('mixed');
  await site.reaches('Counter', 'shop/mixed');
  const runtime = nodeRuntime(SILENT);
  const store = connectStore({ name: 'tallylock-mixed', runtime, aws: site.aws.config });
  const votes = toDefinition('Counter', 'votes', { type: 'Tally' });
  await saveDefinitions({ runtime, table: store.locks }, [votes]);
  store.close();
  await site.kube.apply(
    resource('Counter', 'shop/votes', { storeRef: 'mixed' }),
    resource('Lock', 'shop/beside', { storeRef: 'mixed' }),
  );
  expect((await site.reaches('Counter', 'shop/votes', 'Conflict')).message).toContain('spec.type');
  await site.reaches('Lock', 'shop/beside');
});

test.concurrent('parked messages show in the status, the metrics and an Event', async () => {
  await declare('parking');
  await site.reaches('Counter', 'shop/parking');
  const { QueueUrl } = await site.sqs.getQueueUrl({ QueueName: 'tallylock-parking-parked' });
  await site.sqs.sendMessage({ QueueUrl, MessageBody: 'unreadable' });
  await soon(async () => (await site.events('shop')).includes('Store parking Warning Parked'));
  expect((await site.get('Store', 'shop/parking')).status).toMatchObject({
    parked: 1,
    retrying: 0,
  });
  expect(await operator.metric('parked_messages{store="shop/parking"}')).toBe(1);
  await site.sqs.purgeQueue({ QueueUrl });
  await soon(async () => (await site.get('Store', 'shop/parking')).status.parked === 0);
});
