// The gRPC protocol itself, also in the ways that a well-behaved client library never shows.
import { once } from 'node:events';
import { connect } from 'node:http2';
import { deflateSync, gzipSync } from 'node:zlib';
import { status } from '@grpc/grpc-js';
import { afterAll, beforeAll, expect, test } from '@jest/globals';
import { Health } from '../../proto/gen/grpc/health/v1/health_pb.ts';
import { AcquireStatus, LockService } from '../../proto/gen/tallylock/v1/lock_pb.ts';
import { methodDefinition } from '../../proto/grpc.ts';
import { MAX_MESSAGE_BYTES } from '../../sidecar/limits.ts';
import { eventually } from '../rig/eventually.ts';
import { manifest, startStack } from '../rig/stack.ts';

const ACQUIRE = methodDefinition(LockService.method.acquire);
let stack, sidecar, session;

beforeAll(async () => {
  stack = await startStack({ manifests: manifest('Lock', 'orders', { ttl: '5m' }) });
  sidecar = await stack.startSidecar();
  session = connect(`http://${sidecar.address}`);
});

afterAll(async () => {
  session?.destroy();
  await stack?.close();
});

const acquire = (key, fields = {}) =>
  ACQUIRE.requestSerialize({ lock: 'orders', keys: [key], ...fields });
const inspect = async (key) => (await sidecar.locks.inspect({ lock: 'orders', key })).state;

function framed(message, flag = 0) {
  const prefix = Buffer.of(flag, 0, 0, 0, 0);
  prefix.writeUInt32BE(message.length, 1);
  return Buffer.concat([prefix, message]);
}

/** Sends each piece in a frame of its own. */
async function send(pieces, headers = {}) {
  const usual = { ':method': 'POST', ':path': ACQUIRE.path, 'content-type': 'application/grpc' };
  const stream = session.request({ ...usual, ...headers });
  const [fields, chunks] = [{}, []];
  for (const event of ['response', 'trailers']) stream.on(event, (h) => Object.assign(fields, h));
  stream.on('data', (chunk) => chunks.push(chunk));
  const ended = once(stream, 'end');
  for (const piece of pieces) await new Promise((resolve) => stream.write(piece, resolve));
  stream.end();
  await ended;
  return {
    http: fields[':status'],
    code: Number(fields['grpc-status']),
    details: decodeURIComponent(fields['grpc-message'] ?? ''),
    granted:
      chunks.length > 0 &&
      ACQUIRE.responseDeserialize(Buffer.concat(chunks).subarray(5)).status ===
        AcquireStatus.GRANTED,
  };
}

test.each([
  ['a byte at a time', (bytes) => [...framed(bytes)].map((byte) => Buffer.of(byte)), {}],
  ['in gzip', (bytes) => [framed(gzipSync(bytes), 1)], { 'grpc-encoding': 'gzip' }],
  ['in deflate', (bytes) => [framed(deflateSync(bytes), 1)], { 'grpc-encoding': 'deflate' }],
  ['plain, though gzip is named', (bytes) => [framed(bytes)], { 'grpc-encoding': 'gzip' }],
  ['as grpc+proto', (bytes) => [framed(bytes)], { 'content-type': 'application/grpc+proto' }],
  ['with the longest deadline', (bytes) => [framed(bytes)], { 'grpc-timeout': '99999999H' }],
])('a request may come %s', async (name, pieces, headers) => {
  expect(await send(pieces(acquire(name)), headers)).toMatchObject({ code: 0, granted: true });
});

const whole = framed(acquire('refused'));
const swelling = framed(gzipSync(Buffer.alloc(MAX_MESSAGE_BYTES + 1)), 1);
const gzip = { 'grpc-encoding': 'gzip' };

test.each([
  ['no message', [], {}, status.INVALID_ARGUMENT, /whole message/],
  ['half a message', [whole.subarray(0, 9)], {}, status.INVALID_ARGUMENT, /whole message/],
  ['a length of 4 GB', [Buffer.of(0, 255, 255, 255, 255)], {}, status.RESOURCE_EXHAUSTED, /most/],
  ['gzip that swells', [swelling], gzip, status.RESOURCE_EXHAUSTED, /at most 524288/],
  ['broken gzip', [framed(whole, 1)], gzip, status.INVALID_ARGUMENT, /not valid gzip/],
  ['snappy', [framed(whole, 1)], { 'grpc-encoding': 'snappy' }, status.UNIMPLEMENTED, /gzip/],
  ['another method', [whole], { ':path': '/a.B/C' }, status.UNIMPLEMENTED, /"\/a.B\/C"/],
  ['a malformed deadline', [whole], { 'grpc-timeout': '5s' }, status.INVALID_ARGUMENT, /"5s"/],
])('%s is refused with the cause', async (_name, pieces, headers, code, details) => {
  const refusal = { code, details: expect.stringMatching(details) };
  expect(await send(pieces, headers)).toMatchObject(refusal);
  expect((await inspect('refused')).holders).toEqual([]);
});

test.each(['application/json', 'application/grpc+json', 'application/grpc-web'])(
  '%s is not taken for gRPC',
  async (type) => {
    expect(await send([whole], { 'content-type': type })).toMatchObject({ http: 415 });
  },
);

test('a second message in a unary call is not carried out', async () => {
  await send([Buffer.concat([framed(acquire('first')), framed(acquire('second'))])]);
  expect((await inspect('first')).holders).toHaveLength(1);
  expect((await inspect('second')).holders).toEqual([]);
});

test('a deadline ends a wait, even if the caller stays', async () => {
  await sidecar.locks.acquire({ lock: 'orders', keys: ['deadline'] });
  const request = framed(acquire('deadline', { wait: { seconds: 600n } }));
  const reply = await send([request], { 'grpc-timeout': '300m' });
  expect(reply).toMatchObject({ code: status.DEADLINE_EXCEEDED, granted: false });
  await eventually(async () => expect((await inspect('deadline')).waiters).toEqual([]));
});

test('cancelling thousands of calls leaves the holds on the same connection alone', async () => {
  const stream = sidecar.locks.hold({ lock: 'orders', keys: ['bystander'] });
  const { hold } = await stream.next();
  const health = sidecar.callerOf(Health);
  const watches = Array.from({ length: 2500 }, () => health.watch({}));
  await Promise.all(watches.map((watch) => watch.next()));
  for (const watch of watches) watch.cancel();
  await Promise.all(watches.map((watch) => watch.ended));
  await health.check({});
  expect((await sidecar.locks.check({ hold })).held).toBe(true);
  await sidecar.locks.release({ hold });
  expect((await stream.ended).code).toBe(status.OK);
});
