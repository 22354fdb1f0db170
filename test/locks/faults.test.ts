import { setTimeout as sleep } from 'node:timers/promises';
import { eventually } from '../rig/eventually.ts';
import { manifest, startStack } from '../rig/stack.ts';
import * as rig from './lock-rig.ts';

const { acquire, attach, inspect, newKey, onKey, release, seconds, take, takeWhenFree, toMs } = rig;
const { BUSY, EXPIRED, LONG, LOST, RELEASED, EndReason } = rig;

const SHORT_SESSION = { args: ['--session-ttl', '3s'] };

let stack, a, b;
beforeAll(async () => {
  stack = await startStack({
    manifests: [
      manifest('Lock', 'orders'),
      manifest('Lock', 'brief', { ttl: '1s', maxHold: '4s' }),
    ],
  });
  [a, b] = await Promise.all([stack.startSidecar(), stack.startSidecar()]);
});
afterAll(() => stack.close());

const writesOn = (key: string) => ({ ...onKey(key), write: true });

/** Makes every kind of write on one key, and checks every answer. */
async function lifeOfAKey(key: string) {
  const first = await take(a, key, { owner: 'first' });
  const nested = await take(b, key, { owner: 'first' });
  expect([first.depth, nested.depth]).toEqual([1n, 2n]);
  expect((await b.locks.renew({ hold: first.hold })).held).toBe(true);
  expect(await release(b, nested)).toBe(RELEASED);

  const waiting = take(b, key, { owner: 'second', wait: LONG });
  await rig.untilWaiting(a, key, 1);
  expect(await release(a, first, 'one')).toBe(RELEASED);
  const second = await waiting;
  expect(second).toMatchObject({ depth: 1n, version: 1n, value: 'one' });
  expect(second.fencingToken).toBeGreaterThan(first.fencingToken);
  const { revoked } = await a.locks.revoke({
    lock: 'orders',
    key,
    fencingToken: second.fencingToken,
  });
  expect(revoked).toMatchObject([{ owner: 'second' }]);
  expect(await release(b, second)).toBe(LOST);

  expect(await release(a, await attach(a, key))).toBe(RELEASED);
  expect(await release(b, await take(a, key))).toBe(RELEASED);
}

describe.each(['lose-reply', 'lose-request', 'late', 'conflict', 'throttle'])('with %s', (kind) => {
  it.concurrent('on each write in turn, no caller is failed and nothing is left', async () => {
    let struck = 0;
    for (; struck < 40; struck++) {
      const key = newKey();
      const fault = stack.proxy.inject({ kind, on: writesOn(key), skip: struck, times: 1 });
      await lifeOfAKey(key);
      // A late write lands now, after everything else.
      await fault.clear();
      expect(await inspect(a, key)).toMatchObject({ holders: [], waiters: [], version: 1n });
      if (fault.hits.length === 0) break;
    }
    expect(struck).toBeGreaterThanOrEqual(12);
  });
});

it.concurrent('frees a key whose call was cancelled between the write and its reply', async () => {
  const key = newKey();
  const fault = stack.proxy.inject({ kind: 'delay-reply', on: writesOn(key), times: 1 });
  const replies = rig.stream(a, key);
  await eventually(async () => (await inspect(b, key)).holders.length === 1);
  replies.cancel();
  await replies.ended;
  await fault.clear();
  expect((await takeWhenFree(b, key)).unclean).toBeUndefined();
});

it.concurrent('withdraws a waiter that joined unseen before its call failed', async () => {
  const key = newKey();
  const held = await take(b, key, { ttl: seconds(120) });
  const heartbeat = await attach(a, newKey());
  const on = writesOn(key);
  // The first write tries for a free key, the second joins the line, and the third asks again.
  const join = stack.proxy.inject({ kind: 'lose-reply', on, skip: 1, times: 1 });
  stack.proxy.inject({ kind: 'error', type: 'AccessDeniedException', on, skip: 1, times: 1 });
  await expect(acquire(a, key, { wait: LONG })).rejects.toMatchObject({ details: /test-locks/ });
  expect(join.hits).toHaveLength(1);
  await rig.untilWaiting(b, key, 0);
  expect(await release(b, held)).toBe(RELEASED);
  await take(b, key);
  expect(await release(a, heartbeat)).toBe(RELEASED);
});

it.concurrent('finishes a failed release of an attached hold by itself', async () => {
  const key = newKey();
  const held = await attach(a, key);
  const denial = { kind: 'error', type: 'AccessDeniedException', on: writesOn(key) };
  const fault = stack.proxy.inject(denial);
  await expect(release(a, held)).rejects.toMatchObject({ details: /test-locks/ });
  await fault.clear();
  await takeWhenFree(b, key);
});

it.concurrent('answers a release elsewhere only once the failed one here is done', async () => {
  const [own, key] = [await stack.startSidecar({ args: ['--session-ttl', '6s'] }), newKey()];
  const held = await attach(own, key);
  const on = { ...writesOn(key), caller: own.name };
  const fault = stack.proxy.inject({ kind: 'error', type: 'AccessDeniedException', on });
  await expect(release(own, held)).rejects.toMatchObject({ details: /test-locks/ });
  const after = release(b, held).then(() => inspect(b, key));
  await Promise.race([after, sleep(5000)]);
  await fault.clear();
  expect((await after).holders).toEqual([]);
});

it.concurrent(
  'clears the claim of a hold that meets maxHold during a release elsewhere',
  async () => {
    const [other, key] = [await stack.startSidecar(), newKey()];
    const held = await attach(a, key, { lock: 'brief' });
    const on = { caller: other.name, pk: /^session#/, write: true };
    const note = stack.proxy.inject({ kind: 'delay', on });
    const releasing = release(other, held);
    expect(await held.end()).toBe(EndReason.MAX_HOLD);
    await note.clear();
    const answer = await releasing;
    const { holders, unclean } = await inspect(b, key, 'brief');
    expect([answer, holders]).toEqual([unclean ? EXPIRED : RELEASED, []]);
  },
);

it.concurrent(
  'says EXPIRED when the stream breaks before a release elsewhere arrives',
  async () => {
    const [other, key] = [await stack.startSidecar(), newKey()];
    const held = await attach(a, key, { explicitRelease: true });
    const on = { caller: other.name, pk: /^session#/, write: true };
    const note = stack.proxy.inject({ kind: 'delay', on });
    const releasing = release(other, held);
    await note.struck;
    held.replies.cancel();
    await eventually(async () => (await inspect(b, key)).unclean !== undefined);
    await note.clear();
    expect(await releasing).toBe(EXPIRED);
  },
);

it.concurrent('keeps renewing after heartbeats fail or lose their replies', async () => {
  const own = await stack.startSidecar();
  const on = { caller: own.name, pk: /^session#/, write: true };
  stack.proxy.inject({ kind: 'lose-reply', on, times: 2 });
  const held = await attach(own, newKey());
  const fault = stack.proxy.inject({ kind: 'lose-request', on, times: 3 });
  expect(toMs((await held.replies.next()).validFor)).toBeGreaterThan(0);
  expect(fault.hits).toHaveLength(3);
  expect(await release(own, held)).toBe(RELEASED);
});

it.concurrent('tells a cut-off holder before the key goes to another', async () => {
  const [own, key] = [await stack.startSidecar(SHORT_SESSION), newKey()];
  const held = await attach(own, key);
  const fault = stack.proxy.inject({ kind: 'partition', on: { caller: own.name } });
  await take(b, key, { wait: LONG });
  expect(held.replies.received.at(-1).ended).toBe(EndReason.EXPIRED);
  await fault.clear();
  expect(await release(own, held)).toBe(LOST);
  await attach(own, newKey());
});

it.concurrent(
  'frees the attached holds of a killed sidecar, and keeps its timed ones',
  async () => {
    const [own, attachedKey, timedKey] = [
      await stack.startSidecar(SHORT_SESSION),
      newKey(),
      newKey(),
    ];
    await attach(own, attachedKey, { owner: 'dead' });
    const timed = await take(own, timedKey, { ttl: seconds(120) });
    await own.stop('SIGKILL');
    expect((await takeWhenFree(b, attachedKey)).unclean).toMatchObject({ owner: 'dead' });
    expect((await acquire(b, timedKey)).status).toBe(BUSY);
    expect(await release(b, timed)).toBe(RELEASED);
  },
);

it.concurrent('takes an expired key with one try from a fresh process', async () => {
  const key = newKey();
  await take(a, key, { ttl: seconds(1) });
  await sleep(4000);
  await take(await stack.startSidecar(), key);
});

it.concurrent.each([180_000, -180_000])('steals nothing with a clock %i ms off', async (shift) => {
  const [own, theirs, mine] = [
    await stack.startSidecar({ clockShiftMs: shift }),
    newKey(),
    newKey(),
  ];
  await take(a, theirs);
  await take(own, mine);
  expect((await acquire(own, theirs)).status).toBe(BUSY);
  expect((await acquire(a, mine)).status).toBe(BUSY);
  const brief = await take(own, newKey(), { ttl: seconds(1) });
  await rig.untilExpired(a, brief.key);
  expect(await release(a, brief)).toBe(EXPIRED);
});

it.concurrent('steals nothing on one wild Date header', async () => {
  const key = newKey();
  await take(a, key);
  stack.proxy.inject({ kind: 'date', shiftMs: 86_400_000, on: onKey(key), times: 1 });
  expect((await acquire(b, key)).status).toBe(BUSY);
});

it.concurrent('serves a hold through the drain, then tells it and frees the key', async () => {
  const own = await stack.startSidecar({ args: ['--session-ttl', '3s', '--drain', '4s'] });
  const key = newKey();
  const held = await attach(own, key);
  own.signal('SIGTERM');
  await eventually(() => expect(acquire(own, newKey())).rejects.toMatchObject({ code: 14 }));
  expect((await acquire(b, key)).status).toBe(BUSY);
  await take(b, key, { wait: LONG });
  expect(held.replies.received.at(-1).ended).toBe(EndReason.SHUTDOWN);
  expect(await release(b, held)).toBe(LOST);
});
