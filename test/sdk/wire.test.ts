// The sidecar's own gRPC server, against each language's gRPC library with no client of ours.
import { expect } from '@jest/globals';
import { eventually } from '../rig/eventually.ts';
import { useClients } from './fixture.ts';

const sdk = useClients();
const { eachClient } = sdk;

const TRACE_ID = '4bf92f3577b34da6a3ce929d0e0e4736';
const headers = { traceparent: `00-${TRACE_ID}-00f067aa0ba902b7-01` };
const call = { waitMs: 120_000, deadlineMs: 120_000, headers };

for (const [how, fields, error] of [
  ['deadline', { deadlineMs: 3000 }, 'DEADLINE_EXCEEDED'],
  ['cancellation', { cancelMs: 3000 }, 'CANCELLED'],
] as const) {
  eachClient(`leaves the line by a ${how}`, async ({ driver, key }) => {
    const task = await driver.task(sdk.near);
    await task('wire', { ...call, key: `${key}-warm` });
    await sdk.witness.withLock('orders', key, async () => {
      const waiting = task('wire', { ...call, key, ...fields });
      await sdk.untilWaiting(key);
      expect(await waiting).toEqual({ error });
      await sdk.untilWaiting(key, 0);
    });
    expect((await sdk.state(key)).holders).toEqual([]);
  });
}

eachClient('compresses a request', async (each) => {
  const task = await each.driver.task(sdk.near);
  // Some libraries compress only what gets smaller by it.
  const key = each.key.padEnd(500, 'x');
  expect(await task('wire', { ...call, key, gzip: true })).toEqual({ owner: TRACE_ID });
  expect((await sdk.state(key)).holders).toHaveLength(1);
});

eachClient('sends more metadata than fits one frame', async ({ driver, key }) => {
  const task = await driver.task(sdk.near);
  const large = { baggage: '~'.repeat(40_000), ...headers };
  expect(await task('wire', { ...call, key, headers: large })).toEqual({ owner: TRACE_ID });
});

eachClient('has its keepalive pings answered while it waits', async ({ driver, key }) => {
  const proxy = await sdk.startProxy();
  const task = await driver.task(proxy);
  const blocker = await sdk.witness.lock('orders', key);
  const waiting = task('wire', { ...call, key, keepalive: true });
  await sdk.untilWaiting(key);
  const before = proxy.pingsAnswered;
  await eventually(() => proxy.pingsAnswered > before);
  await blocker.release();
  expect(await waiting).toEqual({ owner: TRACE_ID });
});
