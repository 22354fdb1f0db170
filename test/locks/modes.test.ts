import { status } from '@grpc/grpc-js';
import { set } from '../../core/clauses.ts';
import { numbersKey } from '../../core/locks/item/ticket-items.ts';
import { eventually } from '../rig/eventually.ts';
import { manifest, startStack } from '../rig/stack.ts';
import * as rig from './lock-rig.ts';

const { acquire, attach, inspect, newKey, release, seconds, take, takeWhenFree, toMs } = rig;
const { BUSY, DEADLOCK, EXCLUSIVE, GRANTED, LONG, LOST, SHARED, TOO_SOON, EndReason } = rig;

let stack, a, b;
beforeAll(async () => {
  stack = await startStack({
    manifests: [
      manifest('Lock', 'orders'),
      manifest('Lock', 'pool', { permits: 4, groupPermits: { batch: 2 } }),
      manifest('Lock', 'tree', { hierarchical: true }),
      manifest('Lock', 'daily', { minInterval: '72h' }),
      manifest('Lock', 'spaced', { minInterval: '1s' }),
      manifest('Lock', 'delayed', { lockDelay: '1h' }),
      manifest('Lock', 'changing'),
    ],
  });
  [a, b] = await Promise.all([stack.startSidecar(), stack.startSidecar()]);
});
afterAll(() => stack.close());

describe('modes', () => {
  it.concurrent('upgrades with a token above every reader, and downgrades', async () => {
    const key = newKey();
    const mine = await take(a, key, { owner: 'me', mode: SHARED });
    const theirs = await take(b, key, { mode: SHARED });
    const upgrading = take(a, key, { owner: 'me', wait: LONG });
    await rig.untilWaiting(b, key, 1);
    await release(b, theirs);
    const upgraded = await upgrading;
    expect(upgraded.fencingToken).toBeGreaterThan(theirs.fencingToken);
    expect((await acquire(b, key, { mode: SHARED })).status).toBe(BUSY);
    await release(a, upgraded);
    await take(b, key, { mode: SHARED });
    expect((await a.locks.check({ hold: mine.hold })).held).toBe(true);
  });

  it.concurrent('tells one of two rival upgraders DEADLOCK', async () => {
    const key = newKey();
    await take(a, key, { owner: 'one', mode: SHARED });
    const reading = await take(b, key, { owner: 'two', mode: SHARED });
    const first = take(a, key, { owner: 'one', wait: LONG });
    await rig.untilWaiting(b, key, 1);
    const second = await acquire(b, key, { owner: 'two', wait: LONG });
    expect(second).toMatchObject({ status: DEADLOCK, cycle: [{ owner: 'two' }, { owner: 'one' }] });
    await release(b, reading);
    await first;
  });

  it.concurrent('gives the first reader after an expiry the key to itself', async () => {
    const key = newKey();
    const crashed = await take(a, key, { owner: 'crashed', ttl: seconds(1) });
    const repairing = await takeWhenFree(b, key, { mode: SHARED });
    expect(repairing).toMatchObject({
      mode: EXCLUSIVE,
      unclean: { reason: EndReason.EXPIRED, owner: 'crashed', fencingToken: crashed.fencingToken },
    });
    expect((await acquire(a, key, { mode: SHARED })).status).toBe(BUSY);
    await release(b, repairing);
    const reader = await take(a, key, { mode: SHARED });
    expect([reader.mode, reader.unclean]).toEqual([SHARED, undefined]);
  });

  it.concurrent('weighs permits, and lets others pass a full group', async () => {
    const pool = (fields) => ({ lock: 'pool', ...fields });
    const heavy = await take(a, 'k', pool({ permits: 2n, group: 'batch' }));
    const grouped = take(b, 'k', pool({ group: 'batch', wait: LONG }));
    await rig.untilWaiting(a, 'k', 1, 'pool');
    expect((await acquire(a, 'k', pool({ permits: 3n }))).status).toBe(BUSY);
    await take(a, 'k', pool({ permits: 2n }));
    expect((await acquire(b, 'k', pool({}))).status).toBe(BUSY);
    await release(a, heavy);
    await grouped;
  });

  it.concurrent.each([
    [EXCLUSIVE, 'db', SHARED, BUSY],
    [EXCLUSIVE, 'db/users/7', SHARED, BUSY],
    [EXCLUSIVE, 'db/orders', EXCLUSIVE, GRANTED],
    [EXCLUSIVE, 'db/users2', EXCLUSIVE, GRANTED],
    [SHARED, 'db', SHARED, GRANTED],
    [SHARED, 'db', EXCLUSIVE, BUSY],
    [SHARED, 'db/users/7', SHARED, GRANTED],
    [SHARED, 'db/users/7', EXCLUSIVE, BUSY],
  ])('holding db/users in mode %i, %s in mode %i is %i', async (held, path, mode, expected) => {
    const root = newKey();
    await take(a, `${root}-db/users`, { lock: 'tree', mode: held });
    expect((await acquire(b, `${root}-${path}`, { lock: 'tree', mode })).status).toBe(expected);
  });

  it.concurrent('promises a token on a path no longer than its intents last', async () => {
    const root = newKey();
    const at = { lock: 'tree', key: `${root}/leaf` };
    const { hold, fencingToken } = await take(a, at.key, { lock: 'tree', ttl: seconds(100) });
    const on = { ...rig.onKey(root, 'tree'), write: true };
    stack.proxy.inject({ kind: 'error', type: 'AccessDeniedException', on });
    await expect(a.locks.renew({ hold, ttl: seconds(1000) })).rejects.toThrow();
    await eventually(async () => {
      const { holders } = await inspect(b, at.key, 'tree');
      return toMs(holders[0].validFor) > 500_000;
    });
    const { held, validFor } = await b.locks.check({ ...at, fencingToken });
    expect(held).toBe(true);
    expect(toMs(validFor)).toBeLessThan(500_000);
  });

  it.concurrent('keeps a mutex exclusive when its Lock becomes a semaphore', async () => {
    const held = await take(a, 'k', { lock: 'changing' });
    await stack.apply(manifest('Lock', 'changing', { permits: 2 }));
    await takeWhenFree(b, 'other', { lock: 'changing', permits: 2n });
    expect((await acquire(b, 'k', { lock: 'changing' })).status).toBe(BUSY);
    await release(b, held);
    await Promise.all([take(b, 'k', { lock: 'changing' }), take(b, 'k', { lock: 'changing' })]);
  });
});

describe('pauses', () => {
  it.concurrent('lets a waiter sit out a minInterval that fits its wait', async () => {
    await release(a, await take(a, 'k', { lock: 'spaced' }));
    const next = await take(b, 'k', { lock: 'spaced', wait: LONG });
    expect(next.depth).toBe(1n);
  });

  it.concurrent('applies lockDelay after an expiry, and not after a release', async () => {
    await release(a, await take(a, 'k', { lock: 'delayed' }));
    await take(b, 'k', { lock: 'delayed', ttl: seconds(1) });
    const refused = await acquire(a, 'k', { lock: 'delayed', wait: LONG });
    expect(refused.status).toBe(TOO_SOON);
    expect(toMs(refused.retryAfter)).toBeGreaterThan(3_500_000);
  });
});

describe('revoke', () => {
  it.concurrent('needs the right token, tells the holder, and is logged', async () => {
    const key = newKey();
    const held = await attach(a, key, { owner: 'stuck' });
    const revoke = (fencingToken) =>
      b.locks.revoke({ lock: 'orders', key, fencingToken, reason: 'hung' });
    expect((await revoke(held.fencingToken - 1n)).revoked).toEqual([]);
    expect((await revoke(held.fencingToken)).revoked).toMatchObject([{ owner: 'stuck' }]);
    expect(await held.end()).toBe(EndReason.REVOKED);
    expect(await release(a, held)).toBe(LOST);
    expect((await take(b, key)).unclean).toMatchObject({ reason: EndReason.REVOKED });
    await eventually(() =>
      expect(b.logs()).toContainEqual(expect.objectContaining({ owner: 'stuck', reason: 'hung' })),
    );
  });

  it.concurrent('takes everything that an owner holds, and nothing else', async () => {
    await take(a, ['r-1', 'r-2'], { owner: 'greedy' });
    await take(b, 'root/leaf', { lock: 'tree', owner: 'greedy' });
    await take(a, 'r-3', { owner: 'modest' });
    const { revoked } = await b.locks.revoke({ owner: 'greedy' });
    expect(revoked.map(({ key }) => key).toSorted()).toEqual(['r-1', 'r-2', 'root/leaf']);
    await take(a, 'root', { lock: 'tree' });
    expect((await acquire(a, 'r-3')).status).toBe(BUSY);
  });
});

it.concurrent('streams the holder and value of a key', async () => {
  const key = newKey();
  const watch = b.locks.watch({ lock: 'orders', key });
  expect((await watch.next()).state.holders).toEqual([]);
  const held = await take(a, key, { owner: 'leader' });
  expect((await watch.next()).state.holders).toMatchObject([{ owner: 'leader' }]);
  await release(a, held, 'epoch 2');
  expect((await watch.next()).state).toMatchObject({ holders: [], version: 1n, value: 'epoch 2' });
  watch.cancel();
});

it('loses no token order, value, pause or hold to idle clean-up', async () => {
  const [idle, valued, busy] = [newKey(), newKey(), newKey()];
  const before = await take(a, idle);
  await release(a, before);
  await release(a, await take(a, valued), 'kept');
  await release(a, await take(a, valued));
  await release(a, await take(a, 'job', { lock: 'daily' }));
  await take(a, busy);

  // A token can be ahead of the store's time by its sidecar's doubt. Real clean-up comes a day later.
  await eventually(() => Date.now() * 1000 > before.fencingToken);
  await stack.store.expire(Date.now() + 2 * 86_400_000);
  expect(await stack.direct.locks.get({ ...rig.onKey(idle), sk: '-' })).toBeUndefined();
  expect((await take(b, idle)).fencingToken).toBeGreaterThan(before.fencingToken);
  expect(await take(b, valued)).toMatchObject({ version: 1n, value: 'kept' });
  expect((await acquire(b, busy)).status).toBe(BUSY);
  const fresh = await stack.startSidecar();
  const refused = await acquire(fresh, 'job', { lock: 'daily', wait: LONG });
  expect(refused.status).toBe(TOO_SOON);
  expect(toMs(refused.retryAfter) / 3_600_000).toBeCloseTo(72, 1);
});

it('keeps a long line out of the item, shows all of it, and refuses more when it is full', async () => {
  const [own, key] = [await stack.startSidecar(), newKey()];
  await take(own, key, { ttl: seconds(600) });
  const owners = Array.from({ length: 100 }, (_, at) => `${at}`.padEnd(128, '"'));
  for (const owner of owners) rig.stream(own, key, { owner, wait: seconds(600) });
  await eventually(async () => (await inspect(b, key)).waiters.length === 100, {
    intervalMs: 500,
    timeoutMs: 100_000,
  });
  expect((await inspect(b, key)).waiters.map(({ owner }) => owner)).toEqual(owners);
  expect(await stack.direct.locks.get({ ...rig.onKey(key), sk: '-' })).toMatchObject({
    claims: 17,
  });

  // The fleet scenario `full-line` gets here by filling the line.
  const changes = [set('room', 0), set('countedAt', Date.now() + 600_000)];
  await stack.direct.locks.write({ op: 'update', key: numbersKey('orders', key), changes });
  await expect(acquire(b, key, { wait: LONG })).rejects.toMatchObject({
    code: status.RESOURCE_EXHAUSTED,
    details: expect.stringContaining(`key "${key}" is full: it takes 2000 waiters`),
  });
  expect((await acquire(b, key)).status).toBe(BUSY);
  await own.stop('SIGKILL');
}, 120_000);

it('refuses an item of a newer format, and leaves it as it is', async () => {
  const key = { ...rig.onKey('future'), sk: '-' };
  await stack.direct.locks.write({ op: 'put', key, item: { v: 2 } });
  await expect(acquire(a, 'future')).rejects.toMatchObject({
    code: status.FAILED_PRECONDITION,
    details: expect.stringContaining('format 2'),
  });
  expect(await stack.direct.locks.get(key)).toEqual({ ...key, v: 2 });
});
