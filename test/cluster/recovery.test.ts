// An outage of the deployed functions, from the first failure to an exact count. No operator runs,
// so there is no sweep, and only the queues can bring the records back.
import { DynamoDB } from '@aws-sdk/client-dynamodb';
import { IAM } from '@aws-sdk/client-iam';
import { Lambda } from '@aws-sdk/client-lambda';
import { SQS } from '@aws-sdk/client-sqs';
import { afterAll, beforeAll, expect, test } from '@jest/globals';
import { createCounters } from '../../core/counters/counters.ts';
import type { CounterDefinition } from '../../core/definitions/types.ts';
import { countMessages } from '../../operator/aws/queues.ts';
import { streamSettings } from '../../operator/aws/store-stream.ts';
import { applyDefinitions } from '../../store/apply.ts';
import { connectStore, type Store } from '../../store/connect.ts';
import { nodeRuntime, SILENT } from '../../store/node-runtime.ts';
import { MAX_RECEIVES, queueNames } from '../../store/queues.ts';
import { awsEnvironment } from '../rig/aws.ts';
import { eventually } from '../rig/eventually.ts';
import { startFaultProxy, type FaultProxy } from '../rig/fault-proxy.ts';
import { runCli } from '../rig/processes.ts';
import { startAwsEmulator, type AwsEmulator } from './harness/aws-emulator.ts';
import { deployTemplate } from './harness/template.ts';

const STORE = 'tallylock-shop';
const PROJECTS: CounterDefinition = {
  kind: 'Counter',
  name: 'projects',
  type: 'Quota',
  enforcement: 'Hybrid',
  overrides: new Map(),
};
const ACME = { counter: 'projects', key: 'acme' };

const runtime = nodeRuntime(SILENT);
let aws: AwsEmulator;
let clients: { dynamo: DynamoDB; sqs: SQS; lambda: Lambda; iam: IAM };
let proxy: FaultProxy;
let store: Store;
let streamMapping: string | undefined;
let retry: { url: string; arn: string };
let parked: { url: string; arn: string };

async function createQueue(QueueName: string, Attributes = {}) {
  const { QueueUrl } = await clients.sqs.createQueue({ QueueName, Attributes });
  const queue = await clients.sqs.getQueueAttributes({ QueueUrl, AttributeNames: ['QueueArn'] });
  return { url: QueueUrl!, arn: queue.Attributes!.QueueArn! };
}

/**
 * The emulator takes every read of a stream to be on resource `*`, so a statement that names
 * streams never matches there. policies.test.ts checks the template's own statement.
 */
async function allowStreamReads(FunctionName: string) {
  const { Role = '' } = await clients.lambda.getFunctionConfiguration({ FunctionName });
  const Action = ['dynamodb:GetShardIterator', 'dynamodb:GetRecords'];
  const Statement = [{ Effect: 'Allow', Action, Resource: '*' }];
  await clients.iam.putRolePolicy({
    RoleName: Role.split('/').at(-1),
    PolicyName: 'emulator',
    PolicyDocument: JSON.stringify({ Version: '2012-10-17', Statement }),
  });
}

const cli = (...args: string[]) =>
  runCli([...args, '--store', STORE], { env: awsEnvironment(aws.endpoint) });

const dlqList = async (): Promise<{ id: string; problem?: string }[]> =>
  JSON.parse((await cli('dlq', 'list', '-o', 'json')).stdout);

beforeAll(async () => {
  aws = await startAwsEmulator();
  clients = {
    dynamo: new DynamoDB(aws.config),
    sqs: new SQS({ ...aws.config, useQueueUrlAsEndpoint: false }),
    lambda: new Lambda(aws.config),
    iam: new IAM(aws.config),
  };
  const { CountFunction, RedriveFunction } = await deployTemplate(aws);
  await allowStreamReads(RedriveFunction);
  proxy = await startFaultProxy(aws.endpoint, { history: false });
  for (const FunctionName of [CountFunction, RedriveFunction]) {
    const Environment = { Variables: { AWS_ENDPOINT_URL_DYNAMODB: proxy.endpoint } };
    await clients.lambda.updateFunctionConfiguration({ FunctionName, Environment });
  }
  await applyDefinitions({ name: STORE, runtime, aws: aws.config }, [PROJECTS]);
  store = connectStore({ name: STORE, runtime, aws: aws.config, deadlineMs: 20_000 });
  await store.syncClock();

  // The operator's settings, with its waits cut short.
  parked = await createQueue(queueNames(STORE).parked);
  retry = await createQueue(queueNames(STORE).retry, {
    VisibilityTimeout: '1',
    RedrivePolicy: JSON.stringify({
      deadLetterTargetArn: parked.arn,
      maxReceiveCount: MAX_RECEIVES,
    }),
  });
  const { Table } = await clients.dynamo.describeTable({ TableName: store.counters.name });
  const mapping = await clients.lambda.createEventSourceMapping({
    ...streamSettings(retry.arn),
    FunctionName: CountFunction,
    EventSourceArn: Table?.LatestStreamArn,
    StartingPosition: 'TRIM_HORIZON',
  });
  streamMapping = mapping.UUID;
  await clients.lambda.createEventSourceMapping({
    FunctionName: RedriveFunction,
    EventSourceArn: retry.arn,
    FunctionResponseTypes: ['ReportBatchItemFailures'],
  });
}, 240_000);

afterAll(async () => {
  store?.close();
  for (const client of Object.values(clients ?? {})) client.destroy();
  await aws?.close();
  await proxy?.close();
});

test('records age out, are parked, and come back exact through two redrives at once', async () => {
  const catalog = {
    counter: async () => PROJECTS,
    lock: () => Promise.reject(new Error('no Lock')),
  };
  const { counters: table, storeClock } = store;
  const counters = createCounters({ runtime, table, storeClock, catalog });
  const add = (id: string) => counters.add({ ...ACME, id });
  await add('before');
  await eventually(async () => (await counters.get(ACME)).eventual === 1n, { intervalMs: 250 });

  const outage = proxy.inject({ kind: 'error', type: 'AccessDeniedException' });
  await Promise.all(Array.from({ length: 20 }, (_, n) => add(`during-${n}`)));
  await counters.remove({ ...ACME, id: 'before' });
  await clients.sqs.sendMessage({ QueueUrl: retry.url, MessageBody: 'not \u009b JSON' });
  // In place of waiting out the hour. AWS would insist on a minute.
  await eventually(() => outage.hits.length > 0);
  await clients.lambda.updateEventSourceMapping({
    UUID: streamMapping,
    MaximumRecordAgeInSeconds: 1,
  });

  // A pointer reaches the parked queue only by way of the retry queue.
  const waiting = (queue: { url: string }) => countMessages(clients, queue.url);
  await eventually(async () => (await waiting(parked)) >= 2 && (await waiting(retry)) === 0, {
    timeoutMs: 200_000,
    intervalMs: 500,
  });
  expect(outage.hits.length).toBeGreaterThan(MAX_RECEIVES);
  expect(await counters.get(ACME)).toMatchObject({ bestEffort: 20n, eventual: 1n });
  const messages = await dlqList();
  const unreadable = messages.find(({ problem }) => problem === 'the message is not JSON')!;
  const batch = messages.find(({ problem }) => !problem)!;
  expect((await cli('dlq', 'show', batch.id)).stdout).toMatch(/quota#projects#acme#\d +during-/);
  expect((await cli('dlq', 'show', unreadable.id)).stdout).toContain('not \\u009b JSON');
  expect((await cli('dlq', 'discard', unreadable.id)).stdout).toBe('1 message deleted.\n');

  await outage.clear();
  const Attributes = { VisibilityTimeout: '20' };
  await clients.sqs.setQueueAttributes({ QueueUrl: retry.url, Attributes });
  const redrives = await Promise.all([cli('dlq', 'redrive'), cli('dlq', 'redrive')]);
  expect(redrives).toMatchObject([{ code: 0 }, { code: 0 }]);
  await eventually(async () => (await waiting(retry)) === 0, { intervalMs: 250 });
  expect(await dlqList()).toEqual([]);
  expect(await counters.get(ACME)).toMatchObject({ bestEffort: 20n, eventual: 20n });
  expect(await cli('counters', 'audit')).toMatchObject({
    code: 0,
    stdout: expect.stringMatching(/projects +acme +20 +20 +20 +20 +0 +exact/),
  });
}, 300_000);

test('dlq names a message or a queue that is not there', async () => {
  const env = awsEnvironment(aws.endpoint);
  const results = await Promise.all([
    cli('dlq', 'redrive', 'no-such-id'),
    runCli(['dlq', 'list', '--store', 'typo'], { env }),
  ]);
  expect(results).toMatchObject([
    { code: 1, stderr: expect.stringContaining('no parked message has id "no-such-id"') },
    { code: 1, stderr: expect.stringContaining('queue typo-parked does not exist') },
  ]);
});
