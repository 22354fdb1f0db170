// The way from an empty account and cluster to an enforced limit, one step after another.
import { afterAll, beforeAll, expect, test } from '@jest/globals';
import { AddStatus } from '../../proto/gen/tallylock/v1/counter_pb.ts';
import { AcquireStatus } from '../../proto/gen/tallylock/v1/lock_pb.ts';
import { STREAM_FILTERS } from '../../store/streams.ts';
import { eventually } from '../rig/eventually.ts';
import { ROOT } from '../rig/processes.ts';
import { isWrite, refusal } from './harness/aws-proxy.ts';
import {
  install,
  labelledPod,
  resource,
  SETUP_MS,
  SYSTEM,
  type Installation,
} from './harness/installation.ts';

type Operator = Awaited<ReturnType<Installation['startOperator']>>;

let site: Installation;
let first: Operator;
let second: Operator;
let third: Operator;
let sidecar: Awaited<ReturnType<Installation['startSidecar']>>;
let storeName: string;

const lease = async () =>
  (await site.kube.read(`/apis/coordination.k8s.io/v1/namespaces/${SYSTEM}/leases/tallylock`)).spec;

beforeAll(async () => {
  site = await install({ resync: '2s', leaseDuration: '8s', sweepInterval: '2s' });
  // The first leader hardly sweeps, so that only the Lambda can bring the eventual count level.
  const env = { TALLYLOCK_SWEEP_INTERVAL: '1h' };
  first = await site.startOperator('first', { behindService: false, env });
  await eventually(async () => (await first.metric('leader')) === 1);
  second = await site.startOperator('second');
  await site.kube.createNamespace('shop', { 'pod-security.kubernetes.io/enforce': 'restricted' });
}, SETUP_MS);

afterAll(() => site?.close());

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
  await site.kube.kubectl(['apply', ...examples]);
  await site.kube.kubectl(['wait', '--for=condition=Ready', '--timeout=50s', ...examples]);
  const store = await site.reaches('Store', 'shop/default');
  storeName = store.storeName;
  expect(storeName).toMatch(/^tallylock-shop-default-[0-9a-f]{12}$/);
  expect(store.holding).toEqual(['Ready']);
  await eventually(async () =>
    expect(await site.events('shop')).toEqual(
      expect.arrayContaining(['Store default Normal Ready', 'Lock orders Normal Ready']),
    ),
  );

  const cluster = (await site.kube.read('/api/v1/namespaces/kube-system')).metadata.uid;
  const owner = {
    'tallylock.dev/cluster': cluster,
    'tallylock.dev/namespace': 'shop',
    'tallylock.dev/store': 'default',
  };
  for (const TableName of [`${storeName}-locks`, `${storeName}-counters`]) {
    expect(await site.tagsOf(TableName)).toEqual(owner);
    expect((await site.dynamo.describeTimeToLive({ TableName })).TimeToLiveDescription).toEqual({
      AttributeName: 'expires',
      TimeToLiveStatus: 'ENABLED',
    });
  }
  expect(
    (await site.dynamo.describeTable({ TableName: `${storeName}-counters` })).Table,
  ).toMatchObject({
    BillingModeSummary: { BillingMode: 'PAY_PER_REQUEST' },
    StreamSpecification: { StreamEnabled: true, StreamViewType: 'NEW_AND_OLD_IMAGES' },
    GlobalSecondaryIndexes: [{ IndexName: 'unfinished' }],
    LatestStreamArn: store.streamArn,
  });

  const [retry, parked] = await Promise.all(
    ['retry', 'parked'].map(async (role) => {
      const { QueueUrl } = await site.sqs.getQueueUrl({ QueueName: `${storeName}-${role}` });
      expect((await site.sqs.listQueueTags({ QueueUrl })).Tags).toEqual(owner);
      return (await site.sqs.getQueueAttributes({ QueueUrl, AttributeNames: ['All'] })).Attributes!;
    }),
  );
  const redrive = await site.lambda.getFunctionConfiguration({
    FunctionName: site.outputs.RedriveFunction,
  });
  expect(Number(retry!.VisibilityTimeout)).toBeGreaterThanOrEqual(6 * redrive.Timeout!);
  expect(JSON.parse(retry!.RedrivePolicy!)).toEqual({
    deadLetterTargetArn: parked!.QueueArn,
    maxReceiveCount: 5,
  });
  expect(parked!.MessageRetentionPeriod).toBe(String(14 * 86_400));

  expect(await site.mappings(storeName)).toMatchObject([
    {
      EventSourceArn: store.streamArn,
      FunctionArn: expect.stringContaining(site.outputs.CountFunction),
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
      ScalingConfig: { MaximumConcurrency: 2 },
      FunctionResponseTypes: ['ReportBatchItemFailures'],
    },
  ]);
});

test('an upgrade of the chart keeps the objects, the certificate and the trust in it', async () => {
  const trust = () =>
    Promise.all([
      site.kube.kubectl(['get', 'secret/tallylock-webhook', '-n', SYSTEM, '-ojsonpath={.data}']),
      site.kube.kubectl(['get', 'mutatingwebhookconfigurations', '-ojsonpath={..caBundle}']),
    ]);
  const before = await trust();
  expect(before).not.toContain('');
  await site.helm('upgrade', { 'webhook.timeoutSeconds': '20' });
  expect(await trust()).toEqual(before);
  await site.reaches('Lock', 'shop/orders');
});

test('a restricted pod gets a sidecar that takes a lock and fills a quota', async () => {
  const pod = await site.createPod(labelledPod('shop/web'));
  expect(pod.spec.containers[0].env).toEqual([
    { name: 'TALLYLOCK_ADDRESS', value: '127.0.0.1:7420' },
  ]);
  // The level is enforced, and sees init containers.
  const lax = labelledPod('shop/lax', { initContainers: [{ name: 'root', image: 'shop:1' }] });
  await expect(site.createPod(lax)).rejects.toThrow(/violates PodSecurity "restricted/);

  sidecar = await site.startSidecar(pod);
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
  const byOperator = site.proxy.calls.filter(({ text }) => text.includes('initech'));
  expect(byOperator.filter(({ action }) => action === 'dynamodb:TransactWriteItems')).toEqual([]);
});

test('a patched limit is enforced by the running sidecar', async () => {
  const add = async (id: string) =>
    (await sidecar.counters.add({ counter: 'projects', key: 'initech', id })).status;
  expect(await add('one-more')).toBe(AddStatus.LIMIT_REACHED);
  await site.patch('Counter', 'shop/projects', { limit: 101 });
  await site.reaches('Counter', 'shop/projects');
  await eventually(async () => (await add('one-more')) === AddStatus.ADMITTED, { intervalMs: 200 });
  expect(await add('two-more')).toBe(AddStatus.LIMIT_REACHED);
});

test('a deleted mapping returns', async () => {
  const [{ UUID, EventSourceArn } = {}] = await site.mappings(storeName);
  await site.lambda.deleteEventSourceMapping({ UUID });
  await eventually(async () => (await site.mappings(storeName)).length === 2, { intervalMs: 200 });
  const again = (await site.mappings(storeName)).find((m) => m.EventSourceArn === EventSourceArn);
  expect(again).toMatchObject({ StartingPosition: 'TRIM_HORIZON', State: 'Enabled' });
  expect(again?.UUID).not.toBe(UUID);
});

test('when the leader is killed halfway through a store, the other replica finishes it', async () => {
  // The table is made, and the leader dies without ever hearing so.
  const stop = site.proxy.intercept(/CreateTable/, 'tallylock-half-counters', async (forward) => {
    const reply = await forward();
    await first.stop('SIGKILL');
    return reply;
  });
  await site.kube.apply(
    resource('Store', 'shop/half', { storeName: 'tallylock-half' }),
    resource('Counter', 'shop/halves', { storeRef: 'half' }),
  );
  await first.exited;
  stop();
  expect(await site.mappings('tallylock-half')).toEqual([]);

  await site.reaches('Counter', 'shop/halves');
  expect(await site.mappings('tallylock-half')).toHaveLength(2);
  const creates = site.proxy.calls.filter(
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
  await Promise.all(teams.map((team) => site.kube.createNamespace(team)));
  const items = Array.from({ length: 200 }, (_, n) =>
    n < 100
      ? resource('Lock', `${teams[n % 4]}/lock-${n}`, { permits: 1 + (n % 7) })
      : resource('Counter', `${teams[n % 4]}/counter-${n}`, {
          limit: n,
          overrides: { b: 1, a: 2 },
        }),
  );
  const list = JSON.stringify({ apiVersion: 'v1', kind: 'List', items });
  await site.kube.kubectl(['create', '-f-'], list);
  for (const { kind, metadata } of items) {
    await site.reaches(kind, `${metadata.namespace}/${metadata.name}`);
  }
  expect(await second.metric('objects{kind="Lock",state="ready"}')).toBeGreaterThan(100);

  // A pass is over when each of the six stores has had its definitions read.
  const passOverAll = async () => {
    const from = site.proxy.calls.length;
    const read = () =>
      site.proxy.calls.slice(from).flatMap(({ action, text }) => {
        return action === 'dynamodb:BatchGetItem' ? (/[\w-]+-locks/.exec(text) ?? []) : [];
      });
    await eventually(() => new Set(read()).size === 6);
  };
  for (const key of [...teams.map((team) => `${team}/default`), 'shop/default', 'shop/half']) {
    await eventually(async () => (await site.get('Store', key)).status.parked === 0);
  }
  const [awsCalls, kubeCalls] = [site.proxy.calls.length, (await site.kube.audit()).length];
  await passOverAll();
  third = await site.startOperator('third', { behindService: false });
  second.signal('SIGTERM');
  await eventually(async () => (await third.metric('leader')) === 1);
  await passOverAll();
  await passOverAll();

  // The sweep may still be tidying up after the quota that was filled above.
  const awsWrites = site.proxy.calls.slice(awsCalls).filter(isWrite);
  expect(awsWrites.filter(({ text }) => !text.includes('initech'))).toEqual([]);
  const kubeWrites = (await site.kube.audit())
    .slice(kubeCalls)
    .filter(({ verb }) => !['get', 'list', 'watch'].includes(verb))
    .map(({ requestURI }) => requestURI);
  expect(kubeWrites.filter((uri) => !uri.includes('/leases'))).toEqual([]);
  expect((await second.exited).code).toBe(0);
}, 120_000);

test('a leader that loses its Lease stops in the middle of a pass, and can lead again', async () => {
  const handTo = (holderIdentity: string) => {
    const patch = JSON.stringify({ spec: { holderIdentity, leaseDurationSeconds: 3600 } });
    return site.kube.kubectl(['patch', 'lease/tallylock', '-n', SYSTEM, '-p', patch]);
  };
  const calls = () => site.proxy.calls.filter(({ text }) => text.includes('tallylock-fenced'));
  // The pass is kept in its retries, from where it would go on by itself.
  const mend = site.proxy.intercept(/DescribeTable/, 'tallylock-fenced', () =>
    refusal(400, 'ThrottlingException'),
  );
  await site.kube.apply(resource('Store', 'shop/fenced', { storeName: 'tallylock-fenced' }));
  await eventually(() => calls().length > 0);
  await handTo('another');
  await eventually(async () => (await third.metric('leader')) === 0);
  mend();

  const leaseReads = async () =>
    (await site.kube.audit()).filter(({ requestURI }) => requestURI.includes('/leases')).length;
  const before = await leaseReads();
  await eventually(async () => (await leaseReads()) > before + 3, { intervalMs: 500 });
  expect(calls().filter(isWrite)).toEqual([]);
  await handTo('');
  await site.reaches('Store', 'shop/fenced');
});

test("the chart's roles refused the operator nothing", async () => {
  const audit = await site.kube.audit();
  expect(audit.length).toBeGreaterThan(400);
  expect(audit.filter(({ responseStatus }) => responseStatus.code === 403)).toEqual([]);
});
