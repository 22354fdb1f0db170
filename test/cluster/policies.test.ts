// Each role of the template does all of its work behind a recording proxy. Its policies must then
// allow every call that it made, and nothing that it did not need.
import { globSync, readFileSync, realpathSync } from 'node:fs';
import { dirname } from 'node:path';
import { DynamoDB } from '@aws-sdk/client-dynamodb';
import { DynamoDBStreams } from '@aws-sdk/client-dynamodb-streams';
import { IAM } from '@aws-sdk/client-iam';
import { parse } from 'yaml';
import { createCatalog } from '../../core/definitions/catalog.ts';
import { add } from '../../core/clauses.ts';
import { createCounters } from '../../core/counters/counters.ts';
import { bestEffortKey } from '../../core/counters/items/layout.ts';
import { toDefinition } from '../../core/manifests/resource.ts';
import { REVISION_KEY } from '../../core/definitions/stored.ts';
import { lambdaContext } from '../../dev/lambda-invocation.ts';
import { createCountHandler } from '../../lambdas/count-handler.ts';
import { createRedriveHandler } from '../../lambdas/redrive-handler.ts';
import { applyDefinitions } from '../../store/apply.ts';
import { connectStore } from '../../store/connect.ts';
import { nodeRuntime, SILENT } from '../../store/node-runtime.ts';
import { connect } from '../rig/callers.ts';
import { eventually } from '../rig/eventually.ts';
import { ROOT, startServer } from '../rig/processes.ts';
import { toolPath } from '../rig/tools.ts';
import { roleEnvironment } from './harness/aws-emulator.ts';
import { startAwsProxy } from './harness/aws-proxy.ts';
import { runTool, sealedEnvironment } from './harness/daemon.ts';
import { install, resource, SETUP_MS, type Installation } from './harness/installation.ts';
import { applying, compare, statementsOf } from './harness/policy-match.ts';
import { assumeRole, deployTemplate } from './harness/template.ts';

const EXACT = { refused: [], unused: [] };
const runtime = nodeRuntime(SILENT);
const closers: (() => unknown)[] = [];
let it: Installation;
let iam: IAM;

function closing<T extends { close(): unknown } | { destroy(): unknown }>(part: T): T {
  closers.push(() => ('close' in part ? part.close() : part.destroy()));
  return part;
}

beforeAll(async () => {
  it = closing(await install({ sweepInterval: '1s' }));
  iam = closing(new IAM(it.aws.config));
}, SETUP_MS);

afterAll(async () => {
  for (const close of closers.reverse()) await close();
});

async function actAs(roleArn: string) {
  const proxy = closing(await startAwsProxy(it.aws.endpoint));
  const credentials = await assumeRole(it.aws, roleArn);
  const aws = { ...it.aws.config, endpoint: proxy.endpoint, credentials };
  return { aws, calls: proxy.calls, statements: await statementsOf(iam, roleArn) };
}

async function declare(name: string) {
  const definitions = [
    toDefinition('Lock', 'orders', {}),
    toDefinition('Counter', 'seats', { adjustable: true }),
  ];
  await applyDefinitions({ name, runtime, aws: it.aws.config }, definitions);
}

/** A reservation about to lapse, and a best-effort count that only a recount can put right. */
async function leaveWork(name: string) {
  const store = closing(connectStore({ name, runtime, aws: it.aws.config }));
  const { storeClock, counters: table } = store;
  await store.syncClock();
  const catalog = closing(createCatalog({ runtime, table: store.locks, storeClock, store: name }));
  const counters = createCounters({ runtime, table, storeClock, catalog });
  const of = { counter: 'seats', key: 'acme' };
  await counters.add({ ...of, id: 'kept', amount: 5n });
  await table.write({ op: 'update', key: bestEffortKey(of), changes: [add('count', -2)] });
  await counters.add({ ...of, id: 'lapsing', ttlMs: 1000 });
  return () => counters.get(of);
}

/** The handlers' own code, under the role of a deployed function, with a minute gone by. */
async function functionOn(FunctionName: string, name: string) {
  const role = await actAs((await it.lambda.getFunctionConfiguration({ FunctionName })).Role!);
  await declare(name);
  const usage = await leaveWork(name);
  const store = closing(connectStore({ name, runtime, aws: role.aws }));
  let skippedMs = 0;
  const now = () => {
    const { earliest, latest } = store.storeClock.now();
    return { earliest: earliest + skippedMs, latest: latest + skippedMs };
  };
  async function open() {
    await store.syncClock(store.counters);
    skippedMs += 60_000;
    return { runtime, table: store.counters, storeClock: { now } as typeof store.storeClock };
  }

  const streams = closing(new DynamoDBStreams(it.aws.config));
  const { Table } = await it.dynamo.describeTable({ TableName: store.counters.name });
  const StreamArn = Table!.LatestStreamArn!;
  const { StreamDescription } = await streams.describeStream({ StreamArn });
  const ShardId = StreamDescription!.Shards![0]!.ShardId;
  const start = { StreamArn, ShardId, ShardIteratorType: 'TRIM_HORIZON' } as const;
  const { Records = [] } = await streams.getRecords(await streams.getShardIterator(start));

  // These statements serve Lambda itself, whose calls no proxy of ours sees.
  const forLambda = role.statements.filter(({ Sid }) => Sid.startsWith('Lambda'));
  const own = role.statements.filter((statement) => !forLambda.includes(statement));
  return {
    aws: role.aws,
    open,
    usage,
    stream: { StreamArn, ShardId, Records },
    forLambda: forLambda.flatMap(({ Action }) => Action).join(' '),
    compare: () => compare(own, role.calls),
  };
}

test('the count function', async () => {
  const count = await functionOn(it.outputs.CountFunction, 'tallylock-count');
  const { StreamArn: eventSourceARN, Records } = count.stream;
  const event = { Records: Records.map((record) => ({ ...record, eventSourceARN })) };
  await createCountHandler(count.open)(event, lambdaContext());
  expect(await count.usage()).toMatchObject({ eventual: 5n });
  expect(count.compare()).toEqual(EXACT);
  expect(count.forLambda).toBe(
    'dynamodb:DescribeStream dynamodb:GetRecords dynamodb:GetShardIterator dynamodb:ListStreams ' +
      'sqs:SendMessage logs:CreateLogStream logs:PutLogEvents',
  );
});

test('the redrive function', async () => {
  const redrive = await functionOn(it.outputs.RedriveFunction, 'tallylock-redrive');
  const { StreamArn, ShardId, Records } = redrive.stream;
  // The emulator cannot match a stream's ARN to a policy, so these calls are only recorded.
  const { credentials } = it.aws.config;
  const streams = closing(new DynamoDBStreams({ ...redrive.aws, credentials }));
  const handler = createRedriveHandler(redrive.open, streams, SILENT);
  for (const streamArn of [StreamArn, StreamArn.replace(/stream\/.*/, 'stream/replaced')]) {
    const DDBStreamBatchInfo = {
      streamArn,
      shardId: ShardId,
      startSequenceNumber: Records[0]?.dynamodb?.SequenceNumber,
      endSequenceNumber: Records.at(-1)?.dynamodb?.SequenceNumber,
    };
    const message = { body: JSON.stringify({ DDBStreamBatchInfo }), attributes: {} };
    expect(await handler({ Records: [message] }, lambdaContext())).toEqual({
      batchItemFailures: [],
    });
  }
  expect(await redrive.usage()).toMatchObject({ bestEffort: 5n, eventual: 5n });
  expect(redrive.compare()).toEqual(EXACT);
  expect(redrive.forLambda).toBe(
    'sqs:DeleteMessage sqs:GetQueueAttributes sqs:ReceiveMessage ' +
      'logs:CreateLogStream logs:PutLogEvents',
  );
});

test.concurrent('the sidecar', async () => {
  const { aws, calls, statements } = await actAs(it.outputs.SidecarRoleArn);
  await declare('tallylock-sidecar');
  const env = roleEnvironment(aws.endpoint, aws.credentials);
  const sidecar = await startServer(['sidecar', '--store', 'tallylock-sidecar'], { env });
  const { locks, counters, disconnect } = connect(`127.0.0.1:${sidecar.ports.grpc}`);
  closers.push(() => (disconnect(), sidecar.stop('SIGKILL')));

  const lock = { lock: 'orders', keys: ['a', 'b'] };
  const { hold } = await locks.acquire(lock);
  const waiter = locks.hold({ ...lock, wait: { seconds: 60n } });
  // A long wait leaves a pointer for the search for deadlocks.
  await eventually(() => calls.some(({ action, text }) => /Query.*waits/.test(action + text)));
  // The app sends the guard, with the credentials of the same pod.
  const { transactItems: TransactItems } = await locks.guard({ hold });
  await closing(new DynamoDB(aws)).transactWriteItems({ TransactItems });
  await locks.list({ lock: 'orders' });
  await locks.release({ hold });
  await waiter.next();
  waiter.cancel();
  const entry = { counter: 'seats', key: 'acme', id: 'one' };
  await counters.add(entry);
  await counters.list(entry);
  await counters.resize({ ...entry, amount: 2n });
  await counters.addAll({
    adds: [
      { ...entry, amount: 2n },
      { ...entry, key: 'other' },
    ],
  });
  await counters.setLimit({ counter: 'seats', key: 'acme', limit: 5n });
  await counters.listKeys({ counter: 'seats' });
  await counters.remove(entry);
  await counters.get(entry);
  await eventually(() => expect(compare(statements, calls)).toEqual(EXACT), { intervalMs: 200 });

  const Item = { pk: { S: REVISION_KEY.pk } };
  const text = JSON.stringify({ TableName: 'tallylock-sidecar-locks', Item });
  expect(compare(statements, [{ action: 'dynamodb:PutItem', text }]).refused).toHaveLength(1);
});

/** The emulator knows no tags in conditions, so they are judged here, on the tags of real tables. */
async function checkTeamsApart(...tables: string[]) {
  const narrow = await statementsOf(iam, it.outputs.NamespaceRoleArn);
  const wide = await statementsOf(iam, it.outputs.SidecarRoleArn);
  for (const table of tables) {
    const tags = Object.entries(await it.tagsOf(table));
    const ofTable = Object.fromEntries(tags.map(([key, tag]) => [`aws:ResourceTag/${key}`, tag]));
    const from = (namespace: string) => ({ 'aws:PrincipalTag/kubernetes-namespace': namespace });
    const inForce = (context: Record<string, string>) =>
      applying(narrow, context).map((statement) =>
        statement.Effect === 'Allow' ? { ...statement, Condition: undefined } : statement,
      );
    expect(inForce({ ...ofTable, ...from('default') })).toEqual(wide);
    const denials = wide.filter(({ Effect }) => Effect === 'Deny');
    for (const context of [{ ...ofTable, ...from('other') }, ofTable, from('default'), {}]) {
      expect(inForce(context)).toEqual(denials);
    }
  }
}

test.concurrent(
  "AWS's reference allows a table's tag in each action of the namespace's role",
  async () => {
    // cfn-lint ships a copy of the service authorization reference.
    const cwd = dirname(dirname(realpathSync(toolPath('cfn-lint'))));
    const [path] = globSync('lib/*/site-packages/cfnlint/data/AdditionalSpecs/Policies.json', {
      cwd,
    });
    const { Actions, Resources } = JSON.parse(readFileSync(`${cwd}/${path}`, 'utf8')).dynamodb;
    for (const kind of ['table', 'index'])
      expect(Resources[kind].ConditionKeys).toContain('aws:ResourceTag/${TagKey}');
    const statements = await statementsOf(iam, it.outputs.NamespaceRoleArn);
    expect(statements).not.toEqual([]);
    for (const action of statements.flatMap(({ Action }) => Action)) {
      expect(Actions[action.replace('dynamodb:', '').toLowerCase()].Resources).toContain('table');
    }
  },
);

// The emulator cannot make an association.
test.concurrent(
  "the association names the service account that the stack's values give",
  async () => {
    const template = parse(readFileSync(`${ROOT}lambdas/template.yaml`, 'utf8'), {
      logLevel: 'error',
    });
    const args = [
      'template',
      'any-name',
      `${ROOT}charts/tallylock`,
      '--set',
      'image.repository=image',
    ];
    const shown = ['--values', '-', '--show-only', 'templates/deployment.yaml'];
    const deployment = parse(await it.kube.helm([...args, ...shown], it.outputs.ChartValues));
    expect(template.Resources.OperatorAssociation.Properties).toMatchObject({
      ServiceAccount: deployment.spec.template.spec.serviceAccountName,
      RoleArn: 'OperatorRole.Arn',
    });
  },
);

test.concurrent(
  'the operator',
  async () => {
    const name = 'tallylock-operator';
    const spec = { storeName: name, deletionPolicy: 'Delete', tags: { team: 'red' } };
    await it.startOperator('operator');
    await it.kube.apply(
      resource('Store', 'default/default', spec),
      resource('Counter', 'default/seats'),
    );
    await it.reaches('Counter', 'default/seats');
    await checkTeamsApart(`${name}-locks`, `${name}-counters`);
    // Off until the next pass, or the count function might leave the sweep no entry to finish.
    const [{ UUID } = {}] = await it.mappings(name);
    await it.lambda.updateEventSourceMapping({ UUID, Enabled: false });
    const usage = await leaveWork(name);
    await eventually(() =>
      it.proxy.calls.some(({ action, text }) => /BatchGetItem.*-counters/.test(action + text)),
    );

    for (const QueueName of [`${name}-retry`, `${name}-parked`]) {
      const { QueueUrl } = await it.sqs.getQueueUrl({ QueueName });
      await it.sqs.setQueueAttributes({ QueueUrl, Attributes: { MessageRetentionPeriod: '60' } });
    }
    await it.patch('Store', 'default/default', {
      tags: { team: null, owner: 'blue' },
      pointInTimeRecovery: true,
      billing: { mode: 'Provisioned', readUnits: 500, writeUnits: 500 },
    });
    await it.reaches('Store', 'default/default');
    const healed = { bestEffort: 5n, eventual: 5n };
    await eventually(async () => expect(await usage()).toMatchObject(healed), { intervalMs: 200 });
    await it.remove('Counter', 'default/seats');
    await it.remove('Store', 'default/default');
    await it.isGone('Store', 'default/default');

    const statements = await statementsOf(iam, it.outputs.OperatorRoleArn);
    expect(compare(statements, it.proxy.calls)).toEqual(EXACT);
  },
  SETUP_MS,
);

// No emulator has DynamoDB call KMS, so these are held against AWS's documented minimum.
test.concurrent('a key of your own is usable through DynamoDB, and in no other way', async () => {
  const key = 'arn:aws:kms:us-east-1:000000000000:key/tables';
  const parameters = { EncryptionKeyArns: key, DeployFunctions: 'false' };
  const outputs = await deployTemplate(it.aws, parameters, 'keyed');
  async function actionsOf(roleArn: string) {
    const statements = await statementsOf(iam, roleArn);
    const onKey = statements.filter(({ Resource }) => [Resource].flat().includes(key));
    for (const { Condition } of onKey) {
      expect(Condition).toEqual({ StringLike: { 'kms:ViaService': 'dynamodb.*.amazonaws.com' } });
    }
    return onKey
      .flatMap(({ Action }) => Action)
      .sort()
      .join(' ');
  }
  expect(await actionsOf(outputs.SidecarRoleArn)).toBe('kms:Decrypt');
  expect(await actionsOf(outputs.NamespaceRoleArn)).toBe('kms:Decrypt');
  expect(await actionsOf(outputs.OperatorRoleArn)).toBe(
    'kms:CreateGrant kms:Decrypt kms:DescribeKey kms:Encrypt kms:GenerateDataKey* kms:ReEncrypt*',
  );
});

test.concurrent('the template passes cfn-lint', async () => {
  const args = ['--region', 'us-east-1', '--template', `${ROOT}lambdas/template.yaml`];
  expect(await runTool(toolPath('cfn-lint'), args, sealedEnvironment(it.aws.home))).toBe('');
});
