import { existsSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { status } from '@grpc/grpc-js';
import { afterAll, beforeAll, expect, test } from '@jest/globals';
import {
  Health,
  HealthCheckResponse_ServingStatus as Serving,
} from '../../proto/gen/grpc/health/v1/health_pb.ts';
import { AcquireStatus, EndReason, ReleaseStatus } from '../../proto/gen/tallylock/v1/lock_pb.ts';
import { connect } from '../rig/callers.ts';
import { eventually } from '../rig/eventually.ts';
import { manifest, startStack } from '../rig/stack.ts';
import { call, get, metric } from './http-calls.ts';

const manifests = [manifest('Lock', 'orders', { ttl: '5m' }), manifest('Counter', 'projects')];
const folder = mkdtempSync(join(tmpdir(), 'tallylock-'));
let stack;

beforeAll(async () => void (stack = await startStack({ manifests })));
afterAll(async () => {
  await stack?.close();
  rmSync(folder, { recursive: true });
});

const on = (key, fields = {}) => ({ lock: 'orders', keys: [key], ...fields });
const readiness = (sidecar) => get(`${sidecar.adminUrl}/readyz`);

test.concurrent('a draining sidecar serves holders only, and exits with the last', async () => {
  const sidecar = await stack.startSidecar({ args: ['--drain', '10m', '--session-ttl', '1m'] });
  const timed = await sidecar.locks.acquire(on('timed'));
  const attached = sidecar.locks.hold(on('attached'));
  const { hold } = await attached.next();
  const waiter = sidecar.locks.hold(on('timed', { wait: { seconds: 600n } }));
  await eventually(async () => (await metric(sidecar, 'tallylock_waiters')) === 1);
  const health = sidecar.callerOf(Health).watch({});
  await eventually(() => health.received.at(-1)?.status === Serving.SERVING);

  sidecar.signal('SIGTERM');
  await eventually(() => health.received.at(-1).status === Serving.NOT_SERVING);
  expect((await waiter.ended).code).toBe(status.UNAVAILABLE);
  expect(await readiness(sidecar)).toMatchObject({ status: 503, body: 'shutting down\n' });
  const refused = { code: status.UNAVAILABLE, details: expect.stringMatching(/shutting down/) };
  await expect(sidecar.locks.acquire(on('new'))).rejects.toMatchObject(refused);
  const add = sidecar.counters.add({ counter: 'projects', key: 'k', id: 'i' });
  await expect(add).rejects.toMatchObject(refused);

  expect((await call(sidecar, 'LockService/Check', { hold })).body.held).toBe(true);
  expect((await sidecar.locks.renew({ hold: timed.hold })).held).toBe(true);
  expect((await sidecar.locks.release({ hold })).status).toBe(ReleaseStatus.RELEASED);
  expect(await sidecar.exited).toMatchObject({ code: 0, stderr: '' });
  expect((await health.ended).code).toBe(status.OK);
});

test.concurrent('a hold that outlasts the drain is told so, and released', async () => {
  const args = ['--drain', '100ms', '--session-ttl', '4s'];
  const [sidecar, other] = await Promise.all([stack.startSidecar({ args }), stack.startSidecar()]);
  const stream = sidecar.locks.hold(on('outlasting'));
  await stream.next();
  expect((await sidecar.stop()).code).toBe(0);
  await stream.ended;
  expect(stream.received.at(-1).ended).toBe(EndReason.SHUTDOWN);
  const next = await other.locks.acquire(on('outlasting'));
  expect(next.status).toBe(AcquireStatus.GRANTED);
});

test.concurrent('overload is refused at once, while holders still renew and release', async () => {
  const sidecar = await stack.startSidecar({ args: ['--max-calls', '2', '--max-streams', '1'] });
  const { hold } = await sidecar.locks.acquire(on('kept'));
  await sidecar.locks.hold(on('only-stream')).next();
  const stuck = stack.proxy.inject({ kind: 'delay', on: { caller: sidecar.name, pk: /stuck/ } });
  const calls = ['stuck-1', 'stuck-2'].map((key) => sidecar.locks.acquire(on(key)));
  await eventually(() => stuck.hits.length >= 2);

  const exhausted = (flag) => ({
    code: status.RESOURCE_EXHAUSTED,
    details: expect.stringContaining(flag),
  });
  await expect(sidecar.locks.acquire(on('more'))).rejects.toMatchObject(exhausted('--max-calls'));
  expect((await call(sidecar, 'LockService/Acquire', on('more'))).status).toBe(429);
  expect(await sidecar.locks.hold(on('more')).ended).toMatchObject(exhausted('--max-streams'));
  expect((await sidecar.locks.renew({ hold })).held).toBe(true);
  expect((await sidecar.locks.release({ hold })).status).toBe(ReleaseStatus.RELEASED);

  await stuck.clear();
  await Promise.all(calls);
  expect((await sidecar.locks.acquire(on('more'))).status).toBe(AcquireStatus.GRANTED);
});

test.concurrent('it starts without its store, says why, and recovers by itself', async () => {
  const own = await startStack({ manifests, name: 'shop' });
  try {
    const reconnect = await own.proxy.refuseConnections();
    const sidecar = await own.startSidecar();
    const expectFailure = (code, cause) =>
      eventually(async () => {
        const text = expect.stringMatching(new RegExp(`table shop-locks.*${cause}`));
        const acquire = sidecar.locks.acquire(on('k'));
        await expect(acquire).rejects.toMatchObject({ code, details: text });
        expect(await readiness(sidecar)).toMatchObject({ status: 503, body: text });
      });
    await expectFailure(status.UNAVAILABLE, 'ECONNREFUSED');
    expect((await get(`${sidecar.adminUrl}/healthz`)).status).toBe(200);

    const denied = own.proxy.inject({ kind: 'error', type: 'AccessDeniedException' });
    await reconnect();
    await expectFailure(status.PERMISSION_DENIED, 'IAM policy');

    const missing = own.proxy.inject({ kind: 'error', type: 'ResourceNotFoundException' });
    await denied.clear();
    await expectFailure(status.FAILED_PRECONDITION, 'check the store name');

    await missing.clear();
    await eventually(async () => (await readiness(sidecar)).status === 200);
    expect((await sidecar.locks.acquire(on('k'))).status).toBe(AcquireStatus.GRANTED);
  } finally {
    await own.close();
  }
});

test.concurrent("only a dead sidecar's socket is replaced, and a taken port is named", async () => {
  const path = join(folder, 'grpc.sock');
  const file = join(folder, 'notes.txt');
  writeFileSync(file, 'mine');
  const first = await stack.startSidecar({ args: ['--socket', path] });
  const refusal = (args, message) => expect(stack.startSidecar({ args })).rejects.toThrow(message);
  await refusal(['--socket', path], /exit code 1\):\nerror: .*in use.*--socket\n$/);
  await refusal(['--socket', file], /other than a socket/);
  await refusal(['--http-port', String(first.ports.http)], /in use.*--http-port\n$/);
  expect(readFileSync(file, 'utf8')).toBe('mine');

  await first.stop('SIGKILL');
  // A timed hold does not need its sidecar, so nothing is left to drain.
  const second = await stack.startSidecar({ args: ['--socket', path, '--drain', '10m'] });
  const local = connect(`unix:${path}`);
  expect((await local.locks.acquire(on('socket'))).status).toBe(AcquireStatus.GRANTED);
  expect((await second.stop()).code).toBe(0);
  local.disconnect();
  expect(existsSync(path)).toBe(false);
});

test.concurrent('--pod-ip moves the admin port, and leaves the API on 127.0.0.1', async () => {
  // Linux answers on all of 127/8; elsewhere the second loopback address is IPv6's.
  const [ip, host] = process.platform === 'linux' ? ['127.0.0.2', '127.0.0.2'] : ['::1', '[::1]'];
  const { ports, httpUrl } = await stack.startSidecar({ args: ['--pod-ip', ip] });
  const scrape = await get(`http://${host}:${ports.admin}/metrics`, { host: 'pod.cluster.local' });
  expect(scrape.status).toBe(200);
  expect((await get(`${httpUrl}/v1.0/metadata`)).status).toBe(200);
  for (const port of [ports.http, ports.grpc]) {
    await expect(get(`http://${host}:${port}/`)).rejects.toMatchObject({ code: 'ECONNREFUSED' });
  }
});
