// How long a call keeps trying when its store, its sidecar or its own event loop stops.
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from '@jest/globals';
import { ownerHeaders, withOwnerFrom } from '../../client/index.ts';
import { eventually } from '../rig/eventually.ts';
import { freePort } from '../rig/ports.ts';
import { ROOT, startNode } from '../rig/processes.ts';
import { manifest } from '../rig/stack.ts';
import { failure, useSidecar } from './fixture.ts';

const f = useSidecar(manifest('Lock', 'orders'));

test.concurrent('with the store down, a try and a short wait are sent once', async () => {
  const sidecar = await f.stack.startSidecar();
  const app = f.connect({ address: sidecar.address, retryMs: 600_000 });
  await app.withLock('orders', 'warm', () => {});
  const outage = f.stack.proxy.inject({ kind: 'lose-request', on: { caller: sidecar.name } });
  const patient = app.withLock('orders', 'patient', () => 'ran', { waitMs: 600_000 });
  // Were they repeated for `retryMs`, they would outlast this test.
  const errors = await Promise.all([
    failure(app.tryLock('orders', 'try')),
    failure(app.lock('orders', 'short', { waitMs: 500 })),
    failure(app.locks.acquire('orders', 'timed', { waitMs: 0 })),
  ]);
  expect(errors).toMatchObject(Array(3).fill({ name: 'TallylockError', code: 'unavailable' }));
  await outage.clear();
  expect(await patient).toBe('ran');
});

test.concurrent(
  'work that ended in time is not failed by a release that cannot be stored',
  async () => {
    const sidecar = await f.stack.startSidecar({ args: ['--session-ttl', '60s'] });
    const app = f.connect({ address: sidecar.address, retryMs: 0 });
    const holds = await eventually(() =>
      Promise.all([
        app.lock('orders', 'plain'),
        app.locks.acquire('orders', 'plain-timed', { ttlMs: 600_000 }),
        app.lock('orders', 'valued'),
      ]),
    );
    const outage = f.stack.proxy.inject({ kind: 'lose-request', on: { caller: sidecar.name } });
    const ends = [holds[0].release(), holds[1].release(), failure(holds[2].release('mine'))];
    expect(await Promise.all(ends)).toMatchObject([
      'released',
      'released',
      { code: 'unavailable' },
    ]);
    await outage.clear();
  },
);

test.concurrent(
  'a waiter whose first call is its wait outlasts a crash of its sidecar',
  async () => {
    const args = ['--grpc-port', String(await freePort()), '--session-ttl', '4s'];
    const sidecar = await f.stack.startSidecar({ args });
    const blocker = await f.tallylock.locks.acquire('orders', 'crash', { ttlMs: 600_000 });
    const waiter = f
      .connect({ address: sidecar.address })
      .withLock('orders', 'crash', () => 'ran', { waitMs: Infinity });
    await f.untilCount('waiters', 1, 'orders', 'crash');
    await sidecar.stop('SIGKILL');
    // Longer than a client waits for a sidecar that it has never reached.
    await sleep(2_000);
    await f.stack.startSidecar({ args });
    await blocker.release();
    expect(await waiter).toBe('ran');
  },
);

test.concurrent('a waiter that was blocked for longer than its grant was valid runs', async () => {
  const sidecar = await f.stack.startSidecar({ args: ['--session-ttl', '4s'] });
  const blocker = await f.tallylock.locks.acquire('orders', 'blocked', { ttlMs: 600_000 });
  const code = `
    const { Tallylock } = await import(${JSON.stringify(`${ROOT}client/index.ts`)});
    const app = new Tallylock({ address: '${sidecar.address}', retryMs: 30_000 });
    process.once('SIGUSR2', () => {
      console.log('blocked');
      Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 8_000);
    });
    console.log(await app.withLock('orders', 'blocked', () => 'ran', { waitMs: Infinity }));`;
  const app = startNode(['--input-type=module', '-e', code]);
  await f.untilCount('waiters', 1, 'orders', 'blocked');
  app.signal('SIGUSR2');
  await eventually(() => app.stdout === 'blocked\n');
  await blocker.release();
  expect(await app.exited).toMatchObject({ code: 0, stdout: 'blocked\nran\n' });
});

test.concurrent(
  'while its sidecar drains, a holder can go on, and nobody else can begin',
  async () => {
    const sidecar = await f.stack.startSidecar({ args: ['--drain', '50s'] });
    const app = f.connect({ address: sidecar.address, retryMs: 2_000 });
    const depth = (key: string) => app.withLock('orders', key, ({ grants }) => grants[0].depth);
    await app.withLock('orders', 'drain', async () => {
      sidecar.signal('SIGTERM');
      await eventually(() => sidecar.logs().some(({ msg }) => msg === 'draining'));
      const calledBack = await withOwnerFrom(ownerHeaders(), () => depth('drain'));
      expect([await depth('drain'), calledBack, await depth('drain-other')]).toEqual([2, 2, 1]);
      const stranger = await failure(app.lock('orders', 'drain-new', { owner: 'stranger' }));
      expect(stranger).toMatchObject({ code: 'unavailable' });
    });
    expect(await sidecar.exited).toMatchObject({ code: 0 });
  },
);
