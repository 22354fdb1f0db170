import { once } from 'node:events';
import { createServer, type RequestListener } from 'node:http';
import type { AddressInfo } from 'node:net';
import { add, exists } from '../../core/clauses.ts';
import type { RequestReport } from '../../store/connect.ts';
import { awsSettings } from '../rig/aws.ts';
import { eventually } from '../rig/eventually.ts';
import type { Fault } from '../rig/fault-proxy.ts';
import { useStore } from './fixture.ts';

const { proxy, aws, connect, createStore } = await useStore();
const name = 'shop';
const store = await createStore(name);
const key = { pk: 'key', sk: '-' };
const increment = { op: 'update', key, changes: [add('n', 1)] } as const;
const error = (type: string, status = 400): Fault => ({ kind: 'error', type, status });

beforeEach(() => proxy.resetCounts());

/** For replies that no store would give. */
async function serve(listener: RequestListener) {
  const server = createServer(listener).listen(0, '127.0.0.1');
  await once(server, 'listening');
  const endpoint = `http://127.0.0.1:${(server.address() as AddressInfo).port}`;
  const close = () => void server.close().closeAllConnections();
  return { aws: awsSettings(endpoint), [Symbol.dispose]: close };
}

test.each<[Fault, string]>([
  [{ kind: 'throttle' }, 'throttled'],
  [{ kind: 'conflict' }, 'conflict'],
  [{ kind: 'lose-request' }, 'ambiguous'],
  [{ kind: 'lose-reply' }, 'ambiguous'],
  [error('InternalServerError', 500), 'ambiguous'],
  [error('ThrottlingException', 503), 'ambiguous'],
  [error('TransactionInProgressException'), 'ambiguous'],
  [error('RequestLimitExceeded'), 'throttled'],
  [error('AccessDeniedException'), 'denied'],
  [error('InvalidSignatureException'), 'denied'],
  [error('ResourceNotFoundException'), 'no-table'],
  [error('ValidationException'), 'rejected'],
])('%j is %s, and is not resent', async (injected, fault) => {
  proxy.inject(injected);
  await expect(store.locks.write(increment)).rejects.toMatchObject({ fault });
  await expect(store.locks.transact([increment])).rejects.toMatchObject({ fault });
  expect(proxy.count()).toBe(2);
});

test('an error names the action, the table, the cause and what to do', async () => {
  await expect(connect({ name: 'absent' }).counters.get(key)).rejects.toThrow(
    /^GetItem on table absent-counters failed: ResourceNotFoundException.*check the store name/,
  );
});

test('a refused connection is known to have changed nothing, and passes by itself', async () => {
  const { locks } = connect({ name });
  const reopen = await proxy.refuseConnections();
  const failure = await locks.write(increment).catch((thrown) => thrown);
  await reopen();
  expect(failure.fault).toBe('unreachable');
  expect(failure.message).toContain('ECONNREFUSED');
  expect((await locks.write(increment)).applied).toBe(true);
});

test('silence ends at the deadline, as ambiguous', async () => {
  const { locks } = connect({ name, deadlineMs: 500 });
  await eventually(() => locks.get(key));
  proxy.inject({ kind: 'partition' });
  const failure = await locks.write(increment).catch((thrown) => thrown);
  expect(failure.fault).toBe('ambiguous');
  expect(failure.message).toBe('UpdateItem on table shop-locks failed: no reply within 500 ms');
});

test.each<[string, RequestListener]>([
  ['stalls', (_, reply) => reply.writeHead(200, { 'content-length': 99 }).write('{')],
  ['is not JSON', (_, reply) => reply.writeHead(200).end('<html>')],
  ['is an unreadable refusal', (_, reply) => reply.writeHead(400).end('{"__type":"Transac')],
])('a reply that %s is ambiguous', async (_, listener) => {
  using server = await serve(listener);
  const { locks } = connect({ name, aws: server.aws, deadlineMs: 500 });
  await expect(locks.write(increment)).rejects.toMatchObject({ fault: 'ambiguous' });
});

test('a write that waited past its deadline for credentials is never sent', async () => {
  let provide = () => {};
  const provided = new Promise<void>((resolve) => (provide = resolve));
  const credentials = () => provided.then(() => aws.credentials);
  const { locks } = connect({ name, aws: { ...aws, credentials }, deadlineMs: 300 });
  const failure = await locks.write(increment).catch((thrown) => thrown);
  expect(failure.fault).toBe('unreachable');
  expect(failure.message).toContain('no AWS credentials within 300 ms');
  provide();
  await eventually(() => locks.get(key));
  expect(proxy.count({ write: true })).toBe(0);
});

test('a heartbeat passes while every ordinary socket is taken', async () => {
  const held = proxy.inject({ kind: 'delay', on: { operation: 'GetItem' } });
  const reads = Array.from({ length: 140 }, () => store.locks.get(key));
  await eventually(() => held.hits.length === 128);
  expect((await store.heartbeats.write(increment)).applied).toBe(true);
  expect(held.hits).toHaveLength(128);
  await held.clear();
  await Promise.all(reads);
});

test("a host whose clock is an hour off learns the store's time, and signs with it", async () => {
  const storeNow = () => Date.now() + 3_600_000;
  using server = await serve((request, reply) => {
    const stamp = String(request.headers['x-amz-date']);
    const signedAt = Date.parse(stamp.replace(/(....)(..)(..T..)(..)/, '$1-$2-$3:$4:'));
    const stale = Math.abs(signedAt - storeNow()) > 300_000;
    const refusal = { __type: 'InvalidSignatureException', message: `Signature expired: ${stamp}` };
    reply.writeHead(stale ? 400 : 200, { date: new Date(storeNow()).toUTCString() });
    reply.end(JSON.stringify(stale ? refusal : {}));
  });
  const skewed = connect({ name, aws: server.aws });
  await skewed.syncClock();
  const before = storeNow();
  const { earliest, latest } = skewed.storeClock.now();
  expect(earliest).toBeLessThanOrEqual(storeNow());
  expect(latest).toBeGreaterThanOrEqual(before);
  expect((await skewed.heartbeats.write(increment)).applied).toBe(true);
});

test('refusals tell the time too', async () => {
  const absent = connect({ name: 'absent' });
  for (let n = 0; n < 3; n++) await expect(absent.locks.get(key)).rejects.toThrow();
  expect(absent.storeClock.known).toBe(true);
});

test('replies without a Date header are an error, not an endless wait', async () => {
  using server = await serve((_, reply) => Object.assign(reply, { sendDate: false }).end('{}'));
  await expect(connect({ name, aws: server.aws }).syncClock()).rejects.toThrow('no Date header');
});

test('every request is reported with its outcome and capacity', async () => {
  const reports: RequestReport[] = [];
  const { counters } = connect({ name, onRequest: (report) => reports.push(report) });
  await counters.write({ ...increment, when: exists('pk') });
  await counters.write(increment);
  proxy.inject({ kind: 'throttle' });
  await expect(counters.get(key)).rejects.toThrow();
  expect(reports).toMatchObject([
    { table: 'shop-counters', operation: 'UpdateItem', outcome: 'condition-failed' },
    { operation: 'UpdateItem', outcome: 'ok', capacityUnits: 1 },
    { operation: 'GetItem', outcome: 'throttled', capacityUnits: 0 },
  ]);
});
