// Real sidecars, with the test in the kubelet's place. test/node has the kubelet itself.
import { afterAll, afterEach, beforeAll, expect, test } from '@jest/globals';
import { eventually } from '../rig/eventually.ts';
import { runCli } from '../rig/processes.ts';
import { manifest, startStack, type Sidecar, type Stack } from '../rig/stack.ts';
import { call, get } from './http-calls.ts';

let stack: Stack;
let other: Sidecar;
const pods: Sidecar[] = [];

beforeAll(async () => {
  const manifests = [
    manifest('Lock', 'jobs'),
    manifest('Lock', 'heavy', { permits: 2 }),
    manifest('Lock', 'daily', { minInterval: '24h' }),
  ];
  stack = await startStack({ manifests });
  other = await stack.startSidecar();
});
afterEach(async () => {
  await Promise.all(pods.splice(0).map((pod) => pod.stop('SIGKILL')));
  await stack.proxy.clearFaults();
});
afterAll(() => stack?.close());

async function startPod(hold: string, owner: string, ...more: string[]) {
  const args = ['--pod-hold', hold, '--pod-owner', owner, '--session-ttl', '10m', ...more];
  const pod = await stack.startSidecar({ args });
  pods.push(pod);
  return pod;
}

const probe = async (pod: Sidecar, path: string) => (await get(pod.adminUrl + path)).body.trim();
const answers = (pod: Sidecar, path: string, text: string | RegExp) =>
  eventually(async () => expect(await probe(pod, path)).toMatch(text));
const started = (pod: Sidecar) => answers(pod, '/startupz', /^ok$/);
const stateOf = async (key: string) =>
  (await call(other, 'LockService/Inspect', { lock: 'jobs', key })).body.state;
const grantOf = (pod: Sidecar) => pod.logs().find(({ msg }) => msg === 'holding the key');

test('a pod starts once the one before it has ended, and says whom it waits for', async () => {
  const first = await startPod('jobs/a/b', 'uid-1');
  await started(first);
  const second = await startPod('jobs/a/b', 'uid-2');
  const waiting = `waiting for ${first.name} (owner "uid-1")`;
  await answers(second, '/startupz', waiting);
  await eventually(() => expect(second.logs().map(({ msg }) => msg)).toContain(waiting));
  expect(await probe(first, '/holdz')).toBe('ok');

  expect(await first.stop()).toMatchObject({ code: 0 });
  await started(second);
  expect(grantOf(second).fencingToken).toBeGreaterThan(grantOf(first).fencingToken);
  expect(grantOf(second).unclean).toBeUndefined();
  const request = { lock: 'jobs', keys: ['a/b'], owner: 'uid-2' };
  expect((await call(second, 'LockService/Acquire', request)).body.grants[0].depth).toBe('2');
});

test('a semaphore lets as many pods start as it has permits', async () => {
  for (const owner of ['uid-1', 'uid-2']) await started(await startPod('heavy/all', owner));
  await answers(await startPod('heavy/all', 'uid-3'), '/startupz', /uid-1.*uid-2/);
});

test('a pod that is deleted while it waits leaves the line', async () => {
  await started(await startPod('jobs/line', 'uid-1'));
  const waiter = await startPod('jobs/line', 'uid-2');
  await eventually(async () => expect((await stateOf('line')).waiters).toHaveLength(1));
  expect(await waiter.stop()).toMatchObject({ code: 0 });
  expect((await stateOf('line')).waiters ?? []).toEqual([]);
});

test('only a pod whose containers started uses up a minInterval', async () => {
  const deleted = await startPod('daily/k', 'uid-1');
  await eventually(() => grantOf(deleted) !== undefined);
  await deleted.stop();
  const ran = await startPod('daily/k', 'uid-2');
  await started(ran);
  await ran.stop();
  await answers(await startPod('daily/k', 'uid-3'), '/startupz', 'minInterval');
});

test('cut off from the store, it asks for a stop while the hold is still valid', async () => {
  const pod = await startPod('jobs/cut', 'uid-1', '--session-ttl', '12s');
  await started(pod);
  stack.proxy.inject({ kind: 'partition', on: { caller: pod.name } });
  await answers(pod, '/holdz', 'about to lapse');
  await answers(pod, '/holdz', 'the hold has ended: expired');
});

test('a revoked hold is not taken again under containers that have started', async () => {
  const pod = await startPod('jobs/revoked', 'uid-revoked');
  await started(pod);
  await call(other, 'LockService/Revoke', { owner: 'uid-revoked' });
  await answers(pod, '/holdz', 'the hold has ended: revoked');
  await pod.stop();
  expect(pod.logs().filter(({ msg }) => msg === 'holding the key')).toHaveLength(1);
});

test('a hold that is lost before any container starts is taken again', async () => {
  const pod = await startPod('jobs/early', 'uid-early');
  await eventually(() => grantOf(pod) !== undefined);
  await call(other, 'LockService/Revoke', { owner: 'uid-early' });
  await eventually(() => pod.stdout.includes('lost the key'));
  await started(pod);
});

test('a restarted sidecar keeps no container running', async () => {
  const dead = await startPod('jobs/restart', 'uid-1');
  await started(dead);
  await dead.stop('SIGKILL');
  const restarted = await startPod('jobs/restart', 'uid-1');
  await answers(restarted, '/startupz', "this pod's last sidecar");
  expect(await probe(restarted, '/holdz')).toBe('this sidecar has let no container start');
});

test('stopped under containers that still run, it does not release the key', async () => {
  const pod = await startPod('jobs/stray', 'uid-1');
  await started(pod);
  pod.signal('SIGTERM');
  await answers(pod, '/holdz', 'shutting down');
  await pod.exited;
  expect((await stateOf('stray')).holders).toMatchObject([{ owner: 'uid-1' }]);
});

test('containers wait for what is still being declared', async () => {
  const pod = await startPod('late/k', 'uid-1', '--wait-for', 'Store,Lock/late,Counter/later');
  await answers(pod, '/startupz', 'waiting for Lock late, Counter later to be declared');
  await stack.apply(manifest('Lock', 'late'));
  await answers(pod, '/startupz', 'waiting for Counter later to be declared');
  expect(grantOf(pod)).toBeUndefined();
  await stack.apply(manifest('Counter', 'later'));
  await started(pod);
});

test('without a hold, nothing is waited for and no container is vouched for', async () => {
  expect(await get(`${other.adminUrl}/startupz`)).toMatchObject({ status: 200 });
  expect(await get(`${other.adminUrl}/holdz`)).toMatchObject({ status: 503 });
});

test.each([
  [['--pod-hold', 'jobs'], 'Give LOCK/KEY'],
  [['--pod-hold', 'jobs/k'], '--pod-hold needs --pod-owner'],
  [['--wait-for', 'Table/x'], 'Give Store, Lock/NAME or Counter/NAME'],
])('%j is refused', async (args, message) => {
  const { code, stderr } = await runCli(['sidecar', ...args], { env: stack.env });
  expect([code, stderr]).toEqual([2, expect.stringContaining(message)]);
});
