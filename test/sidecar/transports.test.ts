import { createSocket } from 'node:dgram';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { DynamoDB } from '@aws-sdk/client-dynamodb';
import { Client, credentials, loadPackageDefinition, status } from '@grpc/grpc-js';
import { afterAll, beforeAll, describe, expect, test } from '@jest/globals';
import { service as healthService } from 'grpc-health-check';
import { toMs } from '../../proto/duration.ts';
import { AcquireStatus, EndReason } from '../../proto/gen/tallylock/v1/lock_pb.ts';
import { MAX_MESSAGE_BYTES } from '../../sidecar/limits.ts';
import { connect } from '../rig/callers.ts';
import { eventually } from '../rig/eventually.ts';
import { manifest, startStack } from '../rig/stack.ts';
import { call, get, metric, post, TRACE, traceparent } from './http-calls.ts';

const folder = mkdtempSync(join(tmpdir(), 'tallylock-'));
const socket = join(folder, 'grpc.sock');
let stack, sidecar;

beforeAll(async () => {
  const manifests = [manifest('Lock', 'orders', { ttl: '5m' }), manifest('Counter', 'projects')];
  stack = await startStack({ manifests });
  sidecar = await stack.startSidecar({ args: ['--socket', socket, '--log-level', 'debug'] });
});

afterAll(async () => {
  await stack?.close();
  rmSync(folder, { recursive: true });
});

const on = (key, fields = {}) => ({ lock: 'orders', keys: [key], ...fields });
const inspect = async (key) => (await sidecar.locks.inspect({ lock: 'orders', key })).state;
const untilWaiters = (key, count) =>
  eventually(async () => expect((await inspect(key)).waiters).toHaveLength(count));

describe('gRPC', () => {
  test('a trace re-enters across transports, and appears in the log', async () => {
    const first = await sidecar.locks.acquire(on('trace'), { metadata: { traceparent } });
    const second = await call(sidecar, 'LockService/Acquire', on('trace'), {
      headers: { traceparent },
    });
    expect(first.owner).toBe(TRACE);
    expect(second.body.grants).toMatchObject([
      { depth: '2', fencingToken: String(first.grants[0].fencingToken) },
    ]);
    await eventually(() =>
      expect(sidecar.logs()).toContainEqual(
        expect.objectContaining({ method: 'LockService/Acquire', traceId: TRACE, lock: 'orders' }),
      ),
    );
  });

  test('a malformed traceparent makes no two callers one owner', async () => {
    const metadata = { traceparent: `00-${'0'.repeat(32)}-00f067aa0ba902b7-01` };
    const first = await sidecar.locks.acquire(on('untraced'), { metadata });
    const second = await sidecar.locks.acquire(on('untraced'), { metadata });
    expect([first.status, second.status]).toEqual([AcquireStatus.GRANTED, AcquireStatus.BUSY]);
  });

  test('the Unix socket serves the same calls', async () => {
    const local = connect(`unix:${socket}`);
    const { hold } = await local.locks.acquire(on('socket'));
    local.disconnect();
    expect((await sidecar.locks.check({ hold })).held).toBe(true);
  });

  test('health is served for the server and for each service', async () => {
    const { Health } = loadPackageDefinition({ Health: healthService });
    const client = new Health(sidecar.address, credentials.createInsecure());
    const check = (service) =>
      new Promise((resolve) =>
        client.check({ service }, (error, reply) => resolve(error ?? reply)),
      );
    await eventually(async () => expect(await check('')).toEqual({ status: 'SERVING' }));
    expect(await check('tallylock.v1.LockService')).toEqual({ status: 'SERVING' });
    expect(await check('other')).toMatchObject({ code: status.NOT_FOUND });
    client.close();
  });

  test.each([
    [on('k', { lock: 'order' }), status.NOT_FOUND, /"order" is not declared.*declared: orders/],
    [on(''), status.INVALID_ARGUMENT, /key.*empty/],
    [on('k', { mode: 3 }), status.INVALID_ARGUMENT, /mode must be/],
    [on('k', { lock: '💥'.repeat(39) + 'x💥' }), status.NOT_FOUND, /not declared/],
    [on('x'.repeat(MAX_MESSAGE_BYTES)), status.RESOURCE_EXHAUSTED, /at most 524288/],
  ])('bad input %# is the same error from Acquire and Hold', async (request, code, details) => {
    const error = { code, details: expect.stringMatching(details) };
    await expect(sidecar.locks.acquire(request)).rejects.toMatchObject(error);
    expect(await sidecar.locks.hold(request).ended).toMatchObject(error);
  });

  test('bytes that are no message are an invalid argument', async () => {
    const client = new Client(sidecar.address, credentials.createInsecure());
    const path = '/tallylock.v1.LockService/Acquire';
    const error = await new Promise((resolve) =>
      client.makeUnaryRequest(path, Buffer.from, Buffer.from, [0x0a, 0x7f], resolve),
    );
    client.close();
    expect(error).toMatchObject({ code: status.INVALID_ARGUMENT });
  });

  test('the largest batch fits in a message, and so does its hold', async () => {
    const keys = Array.from({ length: 100 }, (_, n) => String(n).padEnd(512, '\u0001'));
    const { body } = await call(sidecar, 'LockService/Acquire', { lock: 'orders', keys });
    const released = await call(sidecar, 'LockService/Release', { hold: body.hold });
    expect(released.body).toEqual({ status: 'RELEASE_STATUS_RELEASED' });
  });

  test('a mixture of two forms is refused, not taken for the wider one', async () => {
    const { hold } = await sidecar.locks.acquire(on('mixed', { owner: 'ann' }));
    const refused = { code: status.INVALID_ARGUMENT };
    const revoke = sidecar.locks.revoke({ owner: 'ann', lock: 'orders', key: 'other' });
    await expect(revoke).rejects.toMatchObject(refused);
    await expect(sidecar.locks.check({ hold, fencingToken: 1n })).rejects.toMatchObject(refused);
    expect((await sidecar.locks.check({ hold })).held).toBe(true);
  });
});

describe('streams and cancellation', () => {
  test('Hold sends the grant first and the end last, each with the time elapsed', async () => {
    const blocker = await sidecar.locks.acquire(on('stream'));
    const sentAt = performance.now();
    const stream = sidecar.locks.hold(on('stream', { wait: { seconds: 50n } }));
    await untilWaiters('stream', 1);
    const waitingAt = performance.now();
    await inspect('stream');
    const waitedMs = performance.now() - waitingAt;
    await sidecar.locks.release({ hold: blocker.hold });

    const grant = await stream.next();
    expect(grant.status).toBe(AcquireStatus.GRANTED);
    expect(toMs(grant.elapsed)).toBeGreaterThanOrEqual(Math.floor(waitedMs));
    expect(toMs(grant.elapsed)).toBeLessThanOrEqual(performance.now() - sentAt);
    expect(toMs((await stream.next()).validFor)).toBeGreaterThan(0);

    await sidecar.locks.release({ hold: grant.hold });
    expect((await stream.ended).code).toBe(status.OK);
    expect(stream.received.at(-1).ended).toBe(EndReason.RELEASED);
    const elapsed = stream.received.map((message) => toMs(message.elapsed));
    expect(elapsed).toEqual(elapsed.toSorted((a, b) => a - b));
  });

  test('a refused Hold sends its refusal and ends', async () => {
    await sidecar.locks.acquire(on('refused', { owner: 'ann' }));
    const stream = sidecar.locks.hold(on('refused'));
    expect((await stream.ended).code).toBe(status.OK);
    expect(stream.received).toMatchObject([
      { status: AcquireStatus.BUSY, key: 'refused', holders: [{ owner: 'ann' }] },
    ]);
  });

  test('cancelling a Hold frees its key, which Watch reports', async () => {
    const stream = sidecar.locks.hold(on('watched', { owner: 'ann' }));
    await stream.next();
    const watch = sidecar.locks.watch({ lock: 'orders', key: 'watched' });
    expect((await watch.next()).state.holders).toMatchObject([{ owner: 'ann', attached: true }]);
    stream.cancel();
    expect((await watch.next()).state.holders).toEqual([]);
    watch.cancel();
  });

  test('a caller who leaves, by any transport, leaves the line and its budget', async () => {
    await sidecar.locks.acquire(on('line'));
    const leaving = new AbortController();
    const { signal } = leaving;
    const calls = Promise.allSettled([
      sidecar.locks.acquire(on('line', { wait: { seconds: 600n } }), { signal }),
      sidecar.locks.hold(on('line', { wait: { seconds: 600n } }), { signal }).next(),
      call(sidecar, 'LockService/Acquire', on('line', { wait: '600s' }), { signal }),
    ]);
    await untilWaiters('line', 3);
    leaving.abort();
    await calls;
    await untilWaiters('line', 0);
    await eventually(async () => expect(await metric(sidecar, 'tallylock_open_calls')).toBe(0));
  });
});

describe('JSON over HTTP', () => {
  const acquireUrl = () => `${sidecar.httpUrl}/tallylock.v1.LockService/Acquire`;

  test('default values are written out', async () => {
    const token = { lock: 'orders', key: 'nobody', fencingToken: '1' };
    const check = await call(sidecar, 'LockService/Check', token);
    const usage = await call(sidecar, 'CounterService/Get', { counter: 'projects', key: 'new' });
    expect(check.body).toEqual({ held: false, validFor: '0s' });
    expect(usage.body).toEqual({
      used: '0',
      bestEffort: '0',
      eventual: '0',
      plan: '',
      planRemoved: false,
    });
  });

  test("Guard's reply can be sent to DynamoDB as it stands", async () => {
    const { hold } = await sidecar.locks.acquire(on('guarded'));
    const { transactItems } = (await call(sidecar, 'LockService/Guard', { hold })).body;
    const dynamo = new DynamoDB(stack.aws);
    await dynamo.transactWriteItems({ TransactItems: transactItems });
    await sidecar.locks.release({ hold });
    const late = dynamo.transactWriteItems({ TransactItems: transactItems });
    await expect(late).rejects.toMatchObject({ name: 'TransactionCanceledException' });
    dynamo.destroy();
  });

  test.each([
    ['Acquire', { lock: 'orders', key: 'k' }, 400, 'invalid_argument', /no field "key".*keys/],
    ['Acquire', '{"lock":', 400, 'invalid_argument', /not JSON/],
    ['Acquire', '[]', 400, 'invalid_argument', /JSON object/],
    ['Acquire', on('k', { mode: 'read' }), 400, 'invalid_argument', /one of exclusive, shared/],
    ['Acquire', on('k', { ttl: '0s' }), 400, 'invalid_argument', /ttl is 0s/],
    ['Acquire', on('k', { lock: 'order' }), 404, 'not_found', /declared: orders/],
    ['Acquire', on('x'.repeat(MAX_MESSAGE_BYTES)), 413, 'resource_exhausted', /at most 524288/],
    ['Release', { hold: 'nonsense' }, 400, 'invalid_argument', /hold/],
    ['Hold', on('k'), 501, 'unimplemented', /over gRPC/],
    ['acquire', on('k'), 404, 'not_found', /try POST/],
  ])('bad request %# to %s is explained', async (method, body, status, code, message) => {
    const headers = { connection: 'keep-alive' };
    expect(await call(sidecar, `LockService/${method}`, body, { headers })).toMatchObject({
      status,
      body: { code, message: expect.stringMatching(message) },
    });
  });

  test.each([
    ['a simple cross-origin post', { headers: { 'content-type': 'text/plain' } }, 415],
    ['a disguised type', { headers: { 'content-type': 'text/plain; application/json' } }, 415],
    ['a post without a type', { headers: { 'content-type': undefined } }, 415],
    ['another origin', { headers: { origin: 'https://page.example' } }, 403],
    ['a sandboxed page', { headers: { origin: 'null' } }, 403],
    ['a rebound name', { headers: { host: 'page.example:7421' } }, 403],
    ['a name that starts like ours', { headers: { host: '127.0.0.1.page.example' } }, 403],
    ['a preflight', { method: 'OPTIONS', headers: { origin: 'https://page.example' } }, 403],
    ['another method', { method: 'PUT' }, 405],
  ])("%s changes nothing, on our paths or Dapr's", async (_name, options, status) => {
    const dapr = { resourceId: 'door', lockOwner: 'page', expiryInSeconds: 60 };
    const replies = [
      await post(acquireUrl(), on('door'), options),
      await post(`${sidecar.httpUrl}/v1.0-alpha1/lock/orders`, dapr, options),
    ];
    for (const reply of replies) {
      expect(reply.status).toBe(status);
      expect(reply.headers).not.toHaveProperty('access-control-allow-origin');
    }
    expect((await inspect('door')).holders).toEqual([]);
  });

  test('localhost and a charset are accepted', async () => {
    const headers = { host: 'localhost:7421', 'content-type': 'application/json; charset=UTF-8' };
    expect((await post(acquireUrl(), on('friendly'), { headers })).status).toBe(200);
  });
});

describe('the other ports', () => {
  test('the admin port answers probes, but not a web page', async () => {
    expect((await get(`${sidecar.adminUrl}/healthz`)).status).toBe(200);
    expect((await get(`${sidecar.adminUrl}/readyz?verbose`)).status).toBe(200);
    expect((await get(`${sidecar.adminUrl}/other`)).status).toBe(404);
    expect((await get(`${sidecar.adminUrl}/metrics`, { host: 'page.example' })).status).toBe(403);
  });

  test('the peer port drops and counts what is not sealed for it', async () => {
    const sender = createSocket('udp4');
    sender.send('{"type":"grant"}', sidecar.ports.peer, '127.0.0.1', () => sender.close());
    const dropped = () => metric(sidecar, 'tallylock_peer_datagrams_total{outcome="dropped"}');
    await eventually(async () => expect(await dropped()).toBe(1));
  });
});
