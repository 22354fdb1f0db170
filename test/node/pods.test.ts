// The image and the chart under a real kubelet. Emulation is slow, so only order is asserted.
import { DynamoDB } from '@aws-sdk/client-dynamodb';
import { afterAll, beforeAll, expect, jest, test } from '@jest/globals';
import { roleEnvironment } from '../cluster/harness/aws-emulator.ts';
import { refusal, startAwsProxy } from '../cluster/harness/aws-proxy.ts';
import { resource, SYSTEM } from '../cluster/harness/installation.ts';
import { assumeRole, deployTemplate, relaxUnscopedActions } from '../cluster/harness/template.ts';
import { awsEnvironment } from '../rig/aws.ts';
import { ROOT } from '../rig/processes.ts';
import { patiently, PATIENCE_MS, startCluster, type Cluster } from './cluster.ts';
import { CALL, contenders, holdingJob, INSPECTOR, job, LABELS } from './workloads.ts';

jest.setTimeout(3 * PATIENCE_MS);

const closers: (() => unknown)[] = [];
let cluster: Cluster;
let proxy: Awaited<ReturnType<typeof startAwsProxy>>;

const kubectl = (...args: string[]) => cluster.kube.kubectl(['-n', 'shop', ...args]);
const podsOf = async (selector: string, namespace = 'shop') =>
  (await cluster.kube.read(`/api/v1/namespaces/${namespace}/pods?labelSelector=${selector}`)).items;
const podOf = (name: string) =>
  patiently(async () => (await podsOf(`job-name=${name}`))[0] ?? false);
const onNode = (script: string) =>
  cluster.kube.kubectl(['exec', 'inspector', '--', 'sh', '-c', script]);
const sidecarLog = async (name: string) =>
  kubectl('logs', (await podOf(name)).metadata.name, '-c', 'tallylock');
async function record(key: string) {
  const { status } = await cluster.kube.read('/api/v1/namespaces/default/pods/inspector');
  const reply = await fetch(`http://${status.podIP}/${key}`);
  expect(reply.status).toBe(200);
  return (await reply.text()).trim().split('\n');
}
/** Who ran under the key, in order. A name that comes twice ran beside another. */
const turns = async (key: string) =>
  (await record(key)).filter((it, at, all) => it !== all[at - 1]);
const finish = (name: string) => onNode(`touch /record/${name}.done`);

async function outcomeOf(name: string) {
  const condition = await patiently(async () => {
    const { status } = await cluster.kube.read(`/apis/batch/v1/namespaces/shop/jobs/${name}`);
    return status.conditions?.find(({ type }) => /^(Complete|Failed)$/.test(type)) ?? false;
  });
  return condition.type;
}

/** By what the containers wrote, and by the times that the runtime reports. */
async function expectTurns(key: string, first: string, second: string) {
  expect(await turns(key)).toEqual([first, second]);
  const runOf = async (name: string) =>
    (await podOf(name)).status.containerStatuses[0].state.terminated;
  const [before, after] = [await runOf(first), await runOf(second)];
  expect(Date.parse(before.finishedAt)).toBeLessThanOrEqual(Date.parse(after.startedAt));
}

async function startHolder(name: string, key: string, spec?: object) {
  await cluster.kube.apply(holdingJob(name, key, spec));
  await patiently(async () => expect(await turns(key)).toEqual([name]));
  return podOf(name);
}

async function startWaiter(name: string, key: string, holder: { metadata: { name: string } }) {
  await cluster.kube.apply(holdingJob(name, key));
  await patiently(async () =>
    expect(await sidecarLog(name)).toContain(`waiting for ${holder.metadata.name}`),
  );
}

/** Every item of the locks table, as text. */
async function stored() {
  const dynamo = new DynamoDB(cluster.aws.config);
  const { TableNames = [] } = await dynamo.listTables({});
  const { Items } = await dynamo.scan({
    TableName: TableNames.find((it) => it.endsWith('-locks')),
  });
  dynamo.destroy();
  return JSON.stringify(Items);
}

/** The cluster ends with the run, so a failure has to show what went on in it. */
const explained = (steps: () => Promise<void>) => () =>
  steps().catch(async (error) => {
    process.stderr.write(`${error}\n${await cluster.describe()}\n`);
    throw error;
  });

async function install() {
  const { aws, kube } = cluster;
  const outputs = await deployTemplate(aws, { DeployFunctions: 'false' });
  await relaxUnscopedActions(aws, outputs);
  proxy = await startAwsProxy(aws.endpoint);
  closers.push(proxy.close);
  const operator = roleEnvironment(proxy.endpoint, await assumeRole(aws, outputs.OperatorRoleArn));
  const values = {
    image: { repository: 'localhost/tallylock', tag: 'test', pullPolicy: 'Never' },
    replicas: 1,
    resync: '1h',
    leaseDuration: '2m',
    webhook: { timeoutSeconds: 30 },
    extraEnv: Object.entries(operator).map(([name, value]) => ({ name, value })),
    sidecar: { env: awsEnvironment(aws.endpoint) },
  };
  const chart = [`${ROOT}charts/tallylock`, '-n', SYSTEM, '--create-namespace', '--values', '-'];
  await kube.helm(['install', 'tallylock', ...chart], JSON.stringify(values));
  await patiently(() => kube.apply(INSPECTOR));
  await patiently(async () => {
    const [{ status }] = await podsOf('app.kubernetes.io/name=tallylock', SYSTEM);
    expect(status).toMatchObject({ containerStatuses: [{ ready: true }] });
  });
  await patiently(() => onNode('true'));
}

beforeAll(async () => {
  cluster = await startCluster((closer) => closers.push(closer));
  await explained(install)();
});

afterAll(async () => {
  for (const closer of closers.reverse()) await closer();
});

test(
  'a Job applied with the first Lock of a new namespace succeeds at its only try',
  explained(async () => {
    const script = `${CALL}; call Acquire '{"lock":"jobs","keys":["first"]}' | grep GRANTED`;
    // AWS takes longer to make tables than a pod takes to start, and the emulator does not.
    const resume = proxy.intercept(/CreateTable/, '', () => refusal(500, 'InternalServerError'));
    await cluster.kube.apply(
      { apiVersion: 'v1', kind: 'Namespace', metadata: { name: 'shop' } },
      resource('Lock', 'shop/jobs'),
      job('shop/first', script, { labels: LABELS }),
    );
    await patiently(async () => expect(await sidecarLog('first')).toMatch(/tables[^]*"ready"/));
    expect((await podOf('first')).status.phase).toBe('Pending');
    resume();
    expect(await outcomeOf('first')).toBe('Complete');
  }),
);

test(
  'two Jobs with one annotation take turns, and one deleted in line leaves nothing',
  explained(async () => {
    const holder = await startHolder('early', 'nightly', { restartPolicy: 'OnFailure' });
    await startWaiter('deleted', 'nightly', holder);
    const deleted = (await podOf('deleted')).metadata.uid;
    await patiently(async () => expect(await stored()).toContain(deleted));
    await kubectl('delete', 'job', 'deleted');
    await patiently(async () => expect(await podsOf('job-name=deleted')).toEqual([]));
    expect(await stored()).not.toContain(deleted);

    await startWaiter('late', 'nightly', holder);
    await finish('late');
    await finish('early');
    expect([await outcomeOf('early'), await outcomeOf('late')]).toEqual(['Complete', 'Complete']);
    await expectTurns('nightly', 'early', 'late');
    expect(await sidecarLog('early')).toContain('released the key');
    expect(await sidecarLog('late')).not.toContain('unclean');
  }),
);

test(
  'the app re-enters as its owner, and the sidecar has the command and no group 0',
  explained(async () => {
    const holder = await startHolder('busy', 'inside', { securityContext: { runAsUser: 0 } });
    const inside = (container: string, script: string) =>
      kubectl('exec', holder.metadata.name, '-c', container, '--', 'sh', '-c', script);
    const request =
      '{\\"lock\\":\\"jobs\\",\\"keys\\":[\\"inside\\"],\\"owner\\":\\"$TALLYLOCK_OWNER\\"}';
    expect(JSON.parse(await inside('app', `${CALL}; call Acquire "${request}"`))).toMatchObject({
      grants: [{ depth: '2' }],
    });
    expect(await inside('tallylock', 'tallylock locks list')).toContain(holder.metadata.uid);
    expect(await inside('tallylock', 'id -G')).toBe('65532\n');
    await finish('busy');
    expect(await outcomeOf('busy')).toBe('Complete');
  }),
);

test(
  'with its sidecar killed, a Job has ended before the next one starts',
  explained(async () => {
    const holder = await startHolder('orphan', 'killed');
    await startWaiter('heir', 'killed', holder);
    await finish('heir');
    const [{ containerID }] = (await podOf('orphan')).status.initContainerStatuses;
    const id = containerID.split('//')[1];
    await onNode(`kill -9 $(grep -l ${id} /proc/[0-9]*/cgroup | cut -d/ -f3)`);
    expect([await outcomeOf('orphan'), await outcomeOf('heir')]).toEqual(['Failed', 'Complete']);
    await expectTurns('killed', 'orphan', 'heir');
    expect(await sidecarLog('heir')).toContain(`"unclean":{`);
  }),
);

test(
  'cut off from the store, a Job has ended before the next one starts',
  explained(async () => {
    const holder = await startHolder('stranded', 'cut');
    await startWaiter('successor', 'cut', holder);
    await finish('successor');
    const mend = await cluster.cutOff(holder.status.podIP);
    const outcomes = [await outcomeOf('stranded'), await outcomeOf('successor')];
    await mend();
    expect(outcomes).toEqual(['Failed', 'Complete']);
    await expectTurns('cut', 'stranded', 'successor');
    expect(await sidecarLog('stranded')).toContain('asking the kubelet to stop the containers');
  }),
);

test(
  'a rolling restart under contention shows no overlap, and tokens rise',
  explained(async () => {
    const lines = async () => (await record('web')).map((line) => line.split(' '));
    const havePassed = (count: number) =>
      patiently(async () =>
        expect(new Set((await lines()).map(([, , pod]) => pod)).size).toBe(count),
      );
    await cluster.kube.apply(contenders('web', 2));
    await havePassed(2);
    await kubectl('rollout', 'restart', 'deployment/web');
    await havePassed(4);
    await kubectl('delete', 'deployment/web');
    await patiently(async () => expect(await podsOf('app=web')).toEqual([]));

    const all = await lines();
    const entries = all.filter(([step]) => step === 'enter');
    expect(all).toEqual(entries.flatMap((entry) => [entry, entry.with(0, 'leave')]));
    const tokens = entries.map(([, token]) => Number(token));
    expect(tokens).toEqual([...new Set(tokens)].sort((a, b) => a - b));
  }),
);
