import { DynamoDB } from '@aws-sdk/client-dynamodb';
import { afterAll, afterEach, beforeAll, expect, test } from '@jest/globals';
import { judgeEndpoint } from '../../cli/doctor/access.ts';
import { tableShape } from '../../store/tables.ts';
import { runCli, type NodeOptions } from '../rig/processes.ts';
import { manifest, startStack, type Stack } from '../rig/stack.ts';

let stack: Stack;

beforeAll(async () => {
  stack = await startStack({ manifests: manifest('Lock', 'orders') });
});
afterEach(() => stack.proxy.clearFaults());
afterAll(() => stack.close());

/** Keeps the SDK away from the developer's own settings. */
const NO_FILES = { AWS_CONFIG_FILE: '/dev/null', AWS_SHARED_CREDENTIALS_FILE: '/dev/null' };

async function doctor({ env, ...options }: NodeOptions = {}) {
  const exit = await runCli(['doctor', '-o', 'json'], {
    ...options,
    env: { ...stack.env, ...NO_FILES, ...env },
  });
  const findings = JSON.parse(exit.stdout).map((finding) => [finding.check, finding]);
  return { code: exit.code, ...Object.fromEntries(findings) };
}

const finding = (status: string, detail: string, fix = '') => ({
  status,
  detail: expect.stringMatching(detail),
  ...(fix && { fix: expect.stringContaining(fix) }),
});

test('a store with only locks is healthy without mappings, and a wrong clock only warns', async () => {
  stack.proxy.resetCounts();
  expect(await doctor({ clockShiftMs: 190_000 })).toMatchObject({
    code: 0,
    credentials: { status: 'ok' },
    endpoint: finding('ok', '127.0.0.1 answers'),
    'locks table': { status: 'ok' },
    'counters table': { status: 'ok' },
    definitions: finding('ok', 'Locks: 1, Counters: 0'),
    clock: finding('warn', '3m.* ahead of', 'time synchronisation'),
    stream: { status: 'ok' },
    mappings: finding('ok', 'none needed'),
  });
  expect(stack.proxy.count({ write: true })).toBe(0);
});

test('names missing credentials and a missing region', async () => {
  const [noKey, noRegion] = await Promise.all([
    doctor({ env: { AWS_ACCESS_KEY_ID: undefined, KUBERNETES_SERVICE_HOST: undefined } }),
    doctor({ env: { AWS_REGION: undefined } }),
  ]);
  expect(noKey).toMatchObject({
    code: 1,
    credentials: finding('fail', 'no AWS cred', 'AWS_PROFILE'),
  });
  expect(noRegion).toMatchObject({ code: 1, credentials: finding('fail', 'region', 'AWS_REGION') });
});

test('in a pod without credentials, names Pod Identity and Fargate', async () => {
  const env = { AWS_ACCESS_KEY_ID: undefined, KUBERNETES_SERVICE_HOST: '127.0.0.1' };
  expect((await doctor({ env })).credentials).toMatchObject(
    finding('fail', 'no AWS cred', 'Fargate, so there set eks.amazonaws.com/role-arn'),
  );
});

test('tells how to create a missing store, in a table', async () => {
  const { code, stdout } = await runCli(['doctor', '--store', 'absent'], { env: stack.env });
  expect(code).toBe(1);
  expect(stdout).toMatch(
    /^FAIL +locks table +absent-locks does not exist\n +fix: [^]*"tallylock apply -f FILE --store absent"/m,
  );
  expect(stdout).toMatch(/^ok +endpoint /m);
  expect(stdout).toMatch(/^skip +clock +needs the locks table$/m);
});

test('finds tables that lack TTL, the index or the stream', async () => {
  const dynamo = new DynamoDB(stack.aws);
  await dynamo.createTable(tableShape('bare', 'locks'));
  await dynamo.createTable({ ...tableShape('bare', 'locks'), TableName: 'bare-counters' });
  dynamo.destroy();
  expect(await doctor({ env: { TALLYLOCK_STORE: 'bare' } })).toMatchObject({
    code: 1,
    'locks table': finding('warn', 'TTL off', '"expires"'),
    'counters table': finding('fail', 'lacks the index', 'upk'),
    definitions: finding('warn', 'no Lock or Counter', 'apply'),
    stream: finding('fail', 'has no stream', 'NEW_AND_OLD_IMAGES'),
  });
});

test('names each missing permission', async () => {
  const on = { operation: /DescribeTimeToLive|Query|GetItem/ };
  stack.proxy.inject({ kind: 'error', type: 'AccessDeniedException', status: 400, on });
  expect(await doctor()).toMatchObject({
    code: 1,
    'locks table': finding('fail', 'test-locks', 'allow dynamodb:DescribeTimeToLive'),
    definitions: finding('fail', 'test-locks', 'allow dynamodb:Query'),
    clock: finding('fail', 'test-locks', 'allow dynamodb:GetItem'),
  });
});

test('points at the network when the store cannot be reached', async () => {
  const reopen = await stack.proxy.refuseConnections();
  const report = await doctor().finally(reopen);
  expect(report['locks table']).toMatchObject(finding('fail', 'ECONNREFUSED', 'AWS_ENDPOINT_URL'));
  expect(report.endpoint).toMatchObject(finding('fail', '127.0.0.1 does not', 'the network'));
});

test("tells the account's own endpoint from the regional one", () => {
  const fixFor = (host: string) => judgeEndpoint(host, false).fix;
  expect(fixFor('123456789012.ddb.eu-west-1.amazonaws.com')).toContain('ENDPOINT_MODE=disabled');
  expect(fixFor('dynamodb.eu-west-1.amazonaws.com')).not.toContain('ENDPOINT_MODE');
});
