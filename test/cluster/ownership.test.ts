// Whose data a Store may touch, and what becomes of it. Each case has a namespace of its own.
import type { TableDescription } from '@aws-sdk/client-dynamodb';
import { afterAll, beforeAll, expect, test } from '@jest/globals';
import { toDefinition } from '../../core/manifests/resource.ts';
import { saveDefinitions } from '../../core/definitions/stored.ts';
import { connectStore } from '../../store/connect.ts';
import { nodeRuntime, SILENT } from '../../store/node-runtime.ts';
import { tableShape } from '../../store/tables.ts';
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

beforeAll(async () => {
  site = await install({ resync: '2s', clusterId: 'east', allowStores: '{heir:tallylock-estate}' });
  await site.startOperator('operator');
}, SETUP_MS);

afterAll(() => site?.close());

const writesTo = (name: string) =>
  site.proxy.calls.filter((call) => isWrite(call) && call.text.includes(name));

const tablesOf = async (name: string) =>
  (await site.tables()).filter((table) => table.startsWith(`${name}-`));

const queuesOf = async (name: string) =>
  (await site.sqs.listQueues({ QueueNamePrefix: `${name}-` })).QueueUrls ?? [];

const definitionsIn = async (name: string) =>
  (await site.dynamo.scan({ TableName: `${name}-locks` })).Items!.flatMap(({ sk, definition }) =>
    definition ? [sk!.S] : [],
  );

async function makeTables(name: string, owner: Record<string, string> = {}) {
  const tags = Object.entries(owner).map(([key, Value]) => ({
    Key: `tallylock.dev/${key}`,
    Value,
  }));
  for (const role of ['locks', 'counters'] as const) {
    const Tags = [...tags, { Key: 'team', Value: 'theirs' }];
    await site.dynamo.createTable({ ...tableShape(name, role), Tags });
  }
}

/** A namespace with a default Store of this spec, and a Lock named orders. */
async function open(namespace: string, spec: object) {
  await site.kube.createNamespace(namespace);
  await site.kube.apply(
    resource('Store', `${namespace}/default`, spec),
    resource('Lock', `${namespace}/orders`),
  );
}

async function leave(namespace: string) {
  await site.remove('Store', `${namespace}/default`);
  await site.remove('Lock', `${namespace}/orders`);
  await site.isGone('Store', `${namespace}/default`);
}

test.concurrent(
  "a stranger's table of the same name is left untouched, even by Delete",
  async () => {
    const TableName = 'tallylock-taken-counters';
    const Item = { pk: { S: 'theirs' }, sk: { S: '1' } };
    await site.dynamo.createTable(tableShape('tallylock-taken', 'counters'));
    await site.dynamo.putItem({ TableName, Item });
    await open('late', { storeName: 'tallylock-taken', deletionPolicy: 'Delete' });

    expect(await site.reaches('Store', 'late/default', 'NotOwned')).toMatchObject({
      holding: ['Stalled'],
      message: expect.stringMatching(/table tallylock-taken-counters exists.*spec\.adopt/),
    });
    await site.reaches('Lock', 'late/orders', 'NotOwned');
    // An Event is written after the condition that it tells of.
    await eventually(async () =>
      expect(await site.events('late')).toContain('Store default Warning NotOwned'),
    );
    await expect(site.createPod(labelledPod('late/web'))).rejects.toThrow(/left untouched/);

    await leave('late');
    expect(writesTo('tallylock-taken')).toEqual([]);
    expect((await site.dynamo.scan({ TableName })).Items).toEqual([Item]);
  },
);

test.concurrent("a stranger's queue holds up Quotas only, and survives deletion", async () => {
  await site.sqs.createQueue({ QueueName: 'tallylock-queued-parked' });
  await open('queued', { storeName: 'tallylock-queued', deletionPolicy: 'Delete' });
  await site.reaches('Store', 'queued/default', 'ForeignQueue');
  await site.reaches('Lock', 'queued/orders');
  await site.createPod(labelledPod('queued/web'));
  await leave('queued');
  expect(await tablesOf('tallylock-queued')).toEqual([]);
  expect(await queuesOf('tallylock-queued')).toHaveLength(1);
  expect(writesTo('tallylock-queued-parked')).toEqual([]);
});

test.concurrent(
  'tables that nobody owns are adopted, and keep their tags and backups',
  async () => {
    const TableName = 'tallylock-found-counters';
    const backups = async () =>
      (await site.dynamo.describeContinuousBackups({ TableName })).ContinuousBackupsDescription
        ?.PointInTimeRecoveryDescription?.PointInTimeRecoveryStatus;
    await makeTables('tallylock-found');
    await site.dynamo.updateContinuousBackups({
      TableName,
      PointInTimeRecoverySpecification: { PointInTimeRecoveryEnabled: true },
    });
    await open('finder', { storeName: 'tallylock-found' });
    await site.reaches('Store', 'finder/default', 'NotOwned');
    await site.patch('Store', 'finder/default', { adopt: true });
    await site.reaches('Lock', 'finder/orders');
    expect(await site.tagsOf('tallylock-found-locks')).toEqual({
      team: 'theirs',
      'tallylock.dev/cluster': 'east',
      'tallylock.dev/namespace': 'finder',
      'tallylock.dev/store': 'default',
    });
    expect(await backups()).toBe('ENABLED');
    await site.patch('Store', 'finder/default', { pointInTimeRecovery: false });
    await site.reaches('Store', 'finder/default');
    expect(await backups()).toBe('DISABLED');
  },
);

test.concurrent("another namespace's store is adopted only with leave, and only once", async () => {
  const spec = { storeName: 'tallylock-estate', adopt: true };
  await open('owner', spec);
  await site.reaches('Store', 'owner/default');

  await open('thief', spec);
  const { message } = await site.reaches('Store', 'thief/default', 'NotAllowed');
  expect(message).toMatch(
    /Store owner\/default of cluster east.*--allow-stores thief:tallylock-estate/,
  );
  await site.patch('Store', 'thief/default', { adopt: false, management: 'Shared' });
  await site.reaches('Store', 'thief/default', 'NotAllowed');

  await open('heir', spec);
  await site.reaches('Lock', 'heir/orders');
  await site.reaches('Store', 'owner/default', 'NotAllowed');
  await leave('owner');
  expect((await site.tagsOf('tallylock-estate-counters'))['tallylock.dev/namespace']).toBe('heir');
  expect(await definitionsIn('tallylock-estate')).toEqual(['Lock#orders']);
});

test.concurrent('a store that another cluster manages is used and never written', async () => {
  await open('twin', { storeName: 'tallylock-west', management: 'Shared' });
  await site.reaches('Store', 'twin/default', 'NotFound');
  await makeTables('tallylock-west', { cluster: 'west', namespace: 'twin', store: 'default' });
  await site.reaches('Store', 'twin/default');
  await site.reaches('Lock', 'twin/orders', 'NotDeclared');

  const runtime = nodeRuntime(SILENT);
  const west = connectStore({ name: 'tallylock-west', runtime, aws: site.aws.config });
  await saveDefinitions({ runtime, table: west.locks }, [toDefinition('Lock', 'orders', {})]);
  west.close();
  await site.reaches('Lock', 'twin/orders');
  await site.patch('Lock', 'twin/orders', { permits: 2 });
  expect((await site.reaches('Lock', 'twin/orders', 'Differs')).message).toContain('"permits":1');

  const pod = await site.createPod(labelledPod('twin/web'));
  expect(pod.spec.initContainers[0].env[0].value).toBe('tallylock-west');
  await leave('twin');
  expect(writesTo('tallylock-west')).toEqual([]);
});

test.concurrent('a global table is refused with the reason', async () => {
  await makeTables('tallylock-global');
  const replicate = editing<{ Table: TableDescription }>(
    ({ Table }) => (Table.Replicas = [{ RegionName: 'eu-west-1' }]),
  );
  site.proxy.intercept(/DescribeTable/, 'tallylock-global-locks', replicate);
  await open('worldwide', { storeName: 'tallylock-global', adopt: true });
  const { message } = await site.reaches('Lock', 'worldwide/orders', 'GlobalTable');
  expect(message).toMatch(/tallylock-global-locks.*global table.*last writer wins/);
  expect(writesTo('tallylock-global')).toEqual([]);
});

test.concurrent('deleting a Store in use waits and says why, and keeps the data', async () => {
  await open('keeper', { storeName: 'tallylock-kept' });
  await site.reaches('Lock', 'keeper/orders');
  await site.remove('Store', 'keeper/default');
  const { message } = await site.reaches('Store', 'keeper/default', 'InUse');
  expect(message).toContain('delete Lock orders');
  expect(await definitionsIn('tallylock-kept')).toEqual(['Lock#orders']);

  await site.remove('Lock', 'keeper/orders');
  await site.isGone('Store', 'keeper/default');
  expect(await site.events('keeper')).toContain('Store default Normal Retained');
  expect(await definitionsIn('tallylock-kept')).toEqual([]);
  expect(await tablesOf('tallylock-kept')).toHaveLength(2);

  // The same Store finds its data again, without adopting.
  await open('keeper', { storeName: 'tallylock-kept' });
  await site.reaches('Lock', 'keeper/orders');
  expect(await site.mappings('tallylock-kept')).toHaveLength(2);
});

test.concurrent('Delete waits for a Store of this cluster that shares the tables', async () => {
  const storeName = 'tallylock-common';
  await open('host', { storeName, deletionPolicy: 'Delete' });
  await site.reaches('Lock', 'host/orders');
  await site.kube.apply(
    resource('Store', 'host/guest', { storeName, management: 'Shared' }),
    resource('Store', 'default/uninvited', { storeName, management: 'Shared' }),
  );
  await site.reaches('Store', 'host/guest');
  await site.reaches('Store', 'default/uninvited', 'NotAllowed');
  await site.remove('Lock', 'host/orders');
  await site.isGone('Lock', 'host/orders');
  await site.remove('Store', 'host/default');
  const { message } = await site.reaches('Store', 'host/default', 'InUse');
  expect(message).toMatch(/delete Store host\/guest$/);
  expect(await tablesOf(storeName)).toHaveLength(2);

  await site.remove('Store', 'host/guest');
  await site.isGone('Store', 'host/default');
  expect(await tablesOf(storeName)).toEqual([]);
});

test.concurrent('Delete removes everything, and outlasts a refusal halfway', async () => {
  await open('tidy', { storeName: 'tallylock-tidy', deletionPolicy: 'Delete' });
  await site.reaches('Lock', 'tidy/orders');
  const mend = site.proxy.intercept(/DeleteTable/, 'tallylock-tidy-locks', () =>
    refusal(400, 'ValidationException', 'the table is protected against deletion'),
  );
  await site.remove('Lock', 'tidy/orders');
  await site.isGone('Lock', 'tidy/orders');
  await site.remove('Store', 'tidy/default');
  const { message } = await site.reaches('Store', 'tidy/default', 'AwsRefused');
  expect(message).toMatch(/dynamodb:DeleteTable on tallylock-tidy-locks.*protected/);
  mend();
  await site.isGone('Store', 'tidy/default');
  expect(await tablesOf('tallylock-tidy')).toEqual([]);
  expect(await queuesOf('tallylock-tidy')).toEqual([]);
  expect(await site.mappings('tallylock-tidy')).toEqual([]);
});

test.concurrent('a store that failed halfway through creation is not orphaned', async () => {
  site.proxy.intercept(/CreateTable/, 'tallylock-torn-counters', () =>
    refusal(400, 'LimitExceededException', 'too many tables'),
  );
  await open('torn', { storeName: 'tallylock-torn', deletionPolicy: 'Delete' });
  await site.reaches('Store', 'torn/default', 'AwsRefused');
  expect(await tablesOf('tallylock-torn')).toEqual(['tallylock-torn-locks']);
  await leave('torn');
  expect(await tablesOf('tallylock-torn')).toEqual([]);
});

test.concurrent("a name outside the role's reach shows IAM's refusal", async () => {
  await open('outside', { storeName: 'payroll' });
  const { message } = await site.reaches('Lock', 'outside/orders', 'AwsRefused');
  expect(message).toMatch(/dynamodb:DescribeTable on payroll-locks failed: AccessDenied/);
  await leave('outside');
});

test.concurrent(
  'a Lock waits for the Store that it names, and a bad spec never gets in',
  async () => {
    await site.kube.createNamespace('early');
    await expect(site.kube.apply(resource('Lock', 'early/bad', { permits: 0 }))).rejects.toThrow(
      /spec\.permits/,
    );
    await site.kube.apply(resource('Lock', 'early/orders', { storeRef: 'later' }));
    await site.reaches('Lock', 'early/orders', 'StoreNotFound');
    await site.kube.apply(resource('Store', 'early/later'));
    const { storeName } = await site.reaches('Lock', 'early/orders');
    await eventually(async () => expect(await definitionsIn(storeName)).toEqual(['Lock#orders']));
    await site.isGone('Store', 'early/default');
  },
);
