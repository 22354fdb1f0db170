import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from '@jest/globals';
import { cutAtEveryMessage } from '../rig/cutting-proxy.ts';
import { eventually } from '../rig/eventually.ts';
import { CLIENTS, startDriver } from './drivers.ts';
import { STEADY, useClients } from './fixture.ts';

const sdk = useClients();
const { eachClient } = sdk;

eachClient('hears of a revoke, and stores nothing', async ({ driver, key, order }) => {
  const task = await driver.task(sdk.near);
  const { token } = await task('lock', order);
  await task('setValue', { value: 'late' });
  await sdk.witness.locks.revoke({ lock: 'orders', key, fencingToken: token as number });
  expect(await task('awaitLoss')).toMatchObject({ reason: 'revoked' });
  expect(await task('leave')).toMatchObject({ error: 'lost', reason: 'revoked' });
  expect((await sdk.state(key)).value).toBeUndefined();
});

eachClient('hears of a broken connection, over a failure of its work', async (each) => {
  const proxy = await sdk.startProxy();
  const task = await each.driver.task(proxy);
  await task('lock', each.order);
  proxy.cut();
  expect(await task('awaitLoss')).toMatchObject({ reason: 'disconnected' });
  expect(await task('leave', { fail: true })).toMatchObject({ error: 'lost' });
});

test('every client keeps a hold past its first validity, and notices a frozen sidecar before another owner is granted the key', async () => {
  const sidecar = await sdk.stack.startSidecar({ args: ['--session-ttl', '5s'] });
  const holders = await Promise.all(
    CLIENTS.map(async (client) => {
      const task = await sdk.drivers[client].task(sidecar);
      expect(await task('lock', { lock: 'orders', keys: [client] })).toMatchObject({ depth: 1 });
      return { client, task, loss: task('awaitLoss') };
    }),
  );
  await expect(sdk.witness.lock('orders', CLIENTS[0], { waitMs: 6000 })).rejects.toMatchObject({
    code: 'busy',
  });
  const frozenAt = Date.now();
  sidecar.signal('SIGSTOP');

  await Promise.all(
    holders.map(async ({ client, task, loss }) => {
      const grantedAt = await sdk.witness.withLock('orders', client, Date.now);
      const { reason, at } = (await loss) as { reason: string; at: number };
      const order = [frozenAt <= at, at < grantedAt];
      expect({ client, reason, order }).toEqual({ client, reason: 'expired', order: [true, true] });
      expect(await task('leave')).toMatchObject({ error: 'lost' });
    }),
  );
});

eachClient('leaves an unclean end when it is killed', async ({ client, driver, order }) => {
  const doomed = startDriver(client);
  const held = await (
    await doomed.task(sdk.near)
  )('lock', order).finally(() => doomed.stop('SIGKILL'));
  expect(held).toMatchObject({ depth: 1 });
  expect(await (await driver.task(sdk.far))('lock', order)).toMatchObject({ unclean: true });
});

eachClient('waits on through an outage of its sidecar', async ({ driver, key, order }) => {
  const proxy = await sdk.startProxy();
  const task = await driver.task(proxy);
  await task('get', { counter: 'seats', key });
  const blocker = await sdk.witness.lock('orders', key);
  const waiting = task('lock', order);
  await sdk.untilWaiting(key);
  proxy.refusing = true;
  proxy.cut();
  await sdk.untilWaiting(key, 0);
  proxy.refusing = false;
  await sdk.untilWaiting(key);
  await blocker.release();
  expect(await waiting).toMatchObject({ depth: 1 });
});

test('no client fails finished work over a release that gets no answer, unless it had a value', async () => {
  const sidecar = await sdk.stack.startSidecar({ args: STEADY });
  const holding = async (client: string, value?: string) => {
    const task = await sdk.drivers[client].task(sidecar, { retryMs: 300 });
    await task('lock', { lock: 'orders', keys: [`${client}-${value}`] });
    if (value) await task('setValue', { value });
    return task;
  };
  const tasks = await Promise.all(
    CLIENTS.flatMap((client) => [holding(client), holding(client, 'paid')]),
  );
  sidecar.signal('SIGSTOP');
  const leaving = Promise.all(tasks.map((task) => task('leave')));
  // The connection must outlast the work, and nothing tells when a release has been sent.
  await sleep(2000);
  await sidecar.stop('SIGKILL');
  const errors = (await leaving).map(({ error }) => error);
  expect(errors).toEqual(CLIENTS.flatMap(() => [undefined, 'unavailable']));
});

eachClient(
  'gets its lock and invents no answer, wherever its connection is cut',
  async (each) => {
    const proxy = await sdk.startProxy();
    const cuts = await cutAtEveryMessage(proxy, async (arm, name) => {
      const key = `${each.key}-${name}`;
      const task = await each.driver.task(proxy);
      arm();
      expect(await task('lock', { lock: 'orders', keys: [key] })).toMatchObject({ depth: 1 });
      const rival = await sdk.witness.tryLock('orders', key);
      await rival?.release();
      await task('setValue', { value: 'paid' });
      const { error } = await task('leave');
      proxy.arm();

      if (rival) expect(error).toBe('lost');
      else expect(proxy.struck ? [undefined, 'lost'] : [undefined]).toContain(error);
      await sdk.untilFree(key);
      if (!error) expect((await sdk.state(key)).value).toBe('paid');
    });
    expect(cuts).toBeGreaterThanOrEqual(16);
  },
  180_000,
);

eachClient(
  'counts a quota once and a tally at most once, wherever its connection is cut',
  async (each) => {
    const proxy = await sdk.startProxy();
    const cuts = await cutAtEveryMessage(proxy, async (arm, name) => {
      const key = `${each.key}-${name}`;
      const task = await each.driver.task(proxy);
      arm();
      expect(await task('quota', { counter: 'seats', key, id: 'ann' })).toEqual({});
      expect(await task('leave')).toEqual({});
      const { error } = await task('increment', { counter: 'views', key, amount: 1 });
      proxy.arm();

      const entries = await Array.fromAsync(sdk.witness.counters.list('seats', key));
      expect(entries).toMatchObject([{ id: 'ann', amount: 1, lapsesInMs: undefined }]);
      expect(proxy.struck ? [undefined, 'unavailable'] : [undefined]).toContain(error);
      await eventually(async () => {
        const { used } = await sdk.witness.counters.get('views', key);
        expect(error ? [0, 1] : [1]).toContain(used);
      });
    });
    expect(cuts).toBeGreaterThanOrEqual(24);
  },
  180_000,
);
