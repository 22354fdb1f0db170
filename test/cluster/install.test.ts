// The way from an empty account and cluster to an enforced limit, one step after another.
import { afterAll, beforeAll, expect, test } from '@jest/globals';
import { AddStatus } from '../../proto/gen/tallylock/v1/counter_pb.ts';
import { AcquireStatus } from '../../proto/gen/tallylock/v1/lock_pb.ts';
import { STREAM_FILTERS } from '../../store/streams.ts';
import { eventually } from '../rig/eventually.ts';
import { ROOT } from '../rig/processes.ts';
import { isWrite } from './harness/aws-proxy.ts';
import {
  install,
  labelledPod,
  resource,
  SETUP_MS,
  SYSTEM,
  type Installation,
} from './harness/installation.ts';

type Operator = Awaited<ReturnType<Installation['startOperator']>>;

let it: Installation;
let first: Operator;
let second: Operator;
let sidecar: Awaited<ReturnType<Installation['startSidecar']>>;
let storeName: string;

const lease = async () =>
  (await it.kube.read(`/apis/coordination.k8s.io/v1/namespaces/${SYSTEM}/leases/tallylock`)).spec;

beforeAll(async () => {
  it = await install({ resync: '2s', leaseDuration: '8s', sweepInterval: '2s' });
  // The first leader hardly sweeps, so that only the Lambda can bring the eventual count level.
  const env = { TALLYLOCK_SWEEP_INTERVAL: '1h' };
  first = await it.startOperator('first', { behindService: false, env });
  await eventually(async () => (await first.metric('leader')) === 1);
  second = await it.startOperator('second');
  await it.kube.createNamespace('shop', { 'pod-security.kubernetes.io/enforce': 'restricted' });
}, SETUP_MS);

afterAll(() => it?.close());

test('both replicas are ready, and one leads', async () => {
  for (const { adminUrl } of [first, second]) {
    expect((await fetch(`${adminUrl}/healthz`)).status).toBe(200);
    expect((await fetch(`${adminUrl}/readyz`)).status).toBe(200);
  }
  expect((await lease()).holderIdentity).toMatch(/^first_/);
  expect(await second.metric('leader')).toBe(0);
});

test('the examples become Ready, on a default store with everything in place', async () => {
  const examples = ['-n', 'shop', '-f', `${ROOT}examples/manifests`];
  await it.kube.kubectl(['apply', ...examples]);
  await it.kube.kubectl(['wait', '--for=condition=Ready', '--timeout=50s', ...examples]);
  const store = await it.reaches('Store', 'shop/default');
  storeName = store.storeName;
  expect(storeName).toMatch(/^tallylock-shop-default-[0-9a-f]{12}$/);
  expect(store.holding).toEqual(['Ready']);
  expect(await it.events('shop')).toEqual(
    expect.arrayContaining(['Store default Normal Ready', 'Lock orders Normal Ready']),
  );

  const cluster = (await it.kube.read('/api/v1/namespaces/kube-system')).metadata.uid;
  const owner = {
    'tallylock.dev/cluster': cluster,
    'tallylock.dev/namespace': 'shop',
    'tallylock.dev/store': 'default',
  };
  for (const TableName of [`${storeName}-locks`, `${storeName}-counters`]) {
    expect(await it.tagsOf(TableName)).toEqual(owner);
    expect((await it.dynamo.describeTimeToLive({ TableName })).TimeToLiveDescription).toEqual({
      AttributeName: 'expires',
      TimeToLiveStatus: 'ENABLED',
    });
  }
  expect(
    (await it.dynamo.describeTable({ TableName: `${storeName}-counters` })).Table,
  ).toMatchObject({
    BillingModeSummary: { BillingMode: 'PAY_PER_REQUEST' },
    StreamSpecification: { StreamEnabled: true, StreamViewType: 'NEW_AND_OLD_IMAGES' },
    GlobalSecondaryIndexes: [{ IndexName: 'unfinished' }],
    LatestStreamArn: store.streamArn,
  });

  const [retry, parked] = await Promise.all(
    ['retry', 'parked'].map(async (role) => {
      const { QueueUrl } = await it.sqs.getQueueUrl({ QueueName: `${storeName}-${role}` });
      expect((await it.sqs.listQueueTags({ QueueUrl })).Tags).toEqual(owner);
      return (await it.sqs.getQueueAttributes({ QueueUrl, AttributeNames: ['All'] })).Attributes!;
    }),
  );
  const redrive = await it.lambda.getFunctionConfiguration({
    FunctionName: it.outputs.RedriveFunction,
  });
  expect(Number(retry!.VisibilityTimeout)).toBeGreaterThanOrEqual(6 * redrive.Timeout!);
  expect(JSON.parse(retry!.RedrivePolicy!)).toEqual({
    deadLetterTargetArn: parked!.QueueArn,
    maxReceiveCount: 5,
  });
  expect(parked!.MessageRetentionPeriod).toBe(String(14 * 86_400));

  expect(await it.mappings(storeName)).toMatchObject([
    {
      EventSourceArn: store.streamArn,
      FunctionArn: expect.stringContaining(it.outputs.CountFunction),
      StartingPosition: 'TRIM_HORIZON',
      MaximumRetryAttempts: 3,
      BisectBatchOnFunctionError: true,
      FunctionResponseTypes: ['ReportBatchItemFailures'],
      DestinationConfig: { OnFailure: { Destination: retry!.QueueArn } },
      FilterCriteria: { Filters: STREAM_FILTERS.map((Pattern) => ({ Pattern })) },
    },
    {
      EventSourceArn: retry!.QueueArn,
      FunctionArn: redrive.FunctionArn,
      FunctionResponseTypes: ['ReportBatchItemFailures'],
    },
  ]);
});

test('an upgrade of the chart keeps the objects, the certificate and the trust in it', async () => {
  const trust = () =>
    Promise.all([
      it.kube.kubectl(['get', 'secret/tallylock-webhook', '-n', SYSTEM, '-ojsonpath={.data}']),
      it.kube.kubectl(['get', 'mutatingwebhookconfigurations', '-ojsonpath={..caBundle}']),
    ]);
  const before = await trust();
  expect(before).not.toContain('');
  await it.helm('upgrade', { 'webhook.timeoutSeconds': '20' });
  expect(await trust()).toEqual(before);
  await it.reaches('Lock', 'shop/orders');
});

test('a restricted pod gets a sidecar that takes a lock and fills a quota', async () => {
  const pod = await it.createPod(labelledPod('shop/web'));
  expect(pod.spec.containers[0].env).toEqual([
    { name: 'TALLYLOCK_ADDRESS', value: '127.0.0.1:7420' },
  ]);
  // The level is enforced, and sees init containers.
  const lax = labelledPod('shop/lax', { initContainers: [{ name: 'root', image: 'shop:1' }] });
  await expect(it.createPod(lax)).rejects.toThrow(/violates PodSecurity "restricted/);

  sidecar = await it.startSidecar(pod);
  const probe = pod.spec.initContainers[0].startupProbe.httpGet.path;
  expect((await fetch(`http://127.0.0.1:${sidecar.ports.admin}${probe}`)).status).toBe(200);
  const acquire = () => sidecar.locks.acquire({ lock: 'orders', keys: ['order-1042'] });
  expect((await acquire()).status).toBe(AcquireStatus.GRANTED);
  expect((await acquire()).status).toBe(AcquireStatus.BUSY);

  const adds = await Promise.all(
    Array.from({ length: 105 }, (_, n) =>
      sidecar.counters.add({ counter: 'projects', key: 'initech', id: `project-${n}` }),
    ),
  );
  expect(adds.filter(({ status }) => status === AddStatus.ADMITTED)).toHaveLength(100);
});

test('the deployed Lambda bundle brings the eventual count level', async () => {
  await eventually(
    async () =>
      expect(await sidecar.counters.get({ counter: 'projects', key: 'initech' })).toMatchObject({
        bestEffort: 100n,
        eventual: 100n,
      }),
    { intervalMs: 200 },
  );
  const byOperator = it.proxy.calls.filter(({ text }) => text.includes('initech'));
  expect(byOperator.filter(({ action }) => action === 'dynamodb:TransactWriteItems')).toEqual([]);
});

test('a patched limit is enforced by the running sidecar', async () => {
  const add = async (id: string) =>
    (await sidecar.counters.add({ counter: 'projects', key: 'initech', id })).status;
  expect(await add('one-more')).toBe(AddStatus.LIMIT_REACHED);
  await it.patch('Counter', 'shop/projects', { limit: 101 });
  await it.reaches('Counter', 'shop/projects');
  await eventually(async () => (await add('one-more')) === AddStatus.ADMITTED, { intervalMs: 200 });
  expect(await add('two-more')).toBe(AddStatus.LIMIT_REACHED);
});

test('a deleted mapping returns', async () => {
  const [{ UUID, EventSourceArn } = {}] = await it.mappings(storeName);
  await it.lambda.deleteEventSourceMapping({ UUID });
  await eventually(async () => (await it.mappings(storeName)).length === 2, { intervalMs: 200 });
  const again = (await it.mappings(storeName)).find((m) => m.EventSourceArn === EventSourceArn);
  expect(again).toMatchObject({ StartingPosition: 'TRIM_HORIZON', State: 'Enabled' });
  expect(again?.UUID).not.toBe(UUID);
});

test('when the leader is killed halfway through a store, the other replica finishes it', async () => {
  // The table is made, and the leader dies without ever hearing so.
  const stop = it.proxy.intercept(/CreateTable/, 'tallylock-half-counters', async (forward) => {
    const reply = await forward();
    await first.stop('SIGKILL');
    return reply;
  });
  await it.kube.apply(
    resource('Store', 'shop/half', { storeName: 'tallylock-half' }),
    resource('Counter', 'shop/halves', { storeRef: 'half' }),
  );
  await first.exited;
  stop();
  expect(await it.mappings('tallylock-half')).toEqual([]);

  await it.reaches('Counter', 'shop/halves');
  expect(await it.mappings('tallylock-half')).toHaveLength(2);
  const creates = it.proxy.calls.filter(
    ({ action, text }) => action === 'dynamodb:CreateTable' && text.includes('tallylock-half'),
  );
  expect(creates).toHaveLength(2);
  expect(await lease()).toMatchObject({
    holderIdentity: expect.stringMatching(/^second_/),
    leaseTransitions: 1,
  });
});

test('200 objects converge, and later passes write nothing, even by a new leader', async () => {
  const teams = ['red', 'green', 'blue', 'gold'];
  await Promise.all(teams.map((team) => it.kube.createNamespace(team)));
  const items = Array.from({ length: 200 }, (_, n) =>
    n < 100
      ? resource('Lock', `${teams[n % 4]}/lock-${n}`, { permits: 1 + (n % 7) })
      : resource('Counter', `${teams[n % 4]}/counter-${n}`, {
          limit: n,
          overrides: { b: 1, a: 2 },
        }),
  );
  const list = JSON.stringify({ apiVersion: 'v1', kind: 'List', items });
  await it.kube.kubectl(['create', '-f-'], list);
  for (const { kind, metadata } of items) {
    await it.reaches(kind, `${metadata.namespace}/${metadata.name}`);
  }
  expect(await second.metric('objects{kind="Lock",state="ready"}')).toBeGreaterThan(100);

  // A pass is over when each of the six stores has had its definitions read.
  const passOverAll = async () => {
    const from = it.proxy.calls.length;
    const read = () =>
      it.proxy.calls.slice(from).flatMap(({ action, text }) => {
        return action === 'dynamodb:BatchGetItem' ? (/[\w-]+-locks/.exec(text) ?? []) : [];
      });
    await eventually(() => new Set(read()).size === 6);
  };
  for (const key of [...teams.map((team) => `${team}/default`), 'shop/default', 'shop/half']) {
    await eventually(async () => (await it.get('Store', key)).status.parked === 0);
  }
  const [awsCalls, kubeCalls] = [it.proxy.calls.length, (await it.kube.audit()).length];
  await passOverAll();
  const third = await it.startOperator('third', { behindService: false });
  second.signal('SIGTERM');
  await eventually(async () => (await third.metric('leader')) === 1);
  await passOverAll();
  await passOverAll();

  // The sweep may still be tidying up after the quota that was filled above.
  const awsWrites = it.proxy.calls.slice(awsCalls).filter(isWrite);
  expect(awsWrites.filter(({ text }) => !text.includes('initech'))).toEqual([]);
  const kubeWrites = (await it.kube.audit())
    .slice(kubeCalls)
    .filter(({ verb }) => !['get', 'list', 'watch'].includes(verb))
    .map(({ requestURI }) => requestURI);
  expect(kubeWrites.filter((uri) => !uri.includes('/leases'))).toEqual([]);
  expect((await second.exited).code).toBe(0);
}, 120_000);

test("the chart's roles refused the operator nothing", async () => {
  const audit = await it.kube.audit();
  expect(audit.length).toBeGreaterThan(400);
  expect(audit.filter(({ responseStatus }) => responseStatus.code === 403)).toEqual([]);
});
