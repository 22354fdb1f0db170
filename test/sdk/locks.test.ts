import { DynamoDB } from '@aws-sdk/client-dynamodb';
import { expect } from '@jest/globals';
import { freePort } from '../rig/ports.ts';
import { useClients } from './fixture.ts';

const sdk = useClients();
const { eachClient } = sdk;

eachClient('keeps others out until it leaves, and then hands over', async (each) => {
  const { driver, key, order } = each;
  const [holder, rival] = [await driver.task(sdk.near), await driver.task(sdk.far)];
  const held = await holder('lock', order);
  expect(held).toMatchObject({ keys: [key], depth: 1, mode: 'exclusive', value: null });
  expect(await rival('lock', { ...order, try: true })).toEqual({ refused: true });
  expect(await rival('lock', { ...order, waitMs: 50 })).toMatchObject({
    error: 'busy',
    holder: held.owner,
    message: expect.stringContaining(`key "${key}" of Lock "orders" is busy`),
  });

  const waiting = rival('lock', order);
  await sdk.untilWaiting(key);
  expect(await holder('leave')).toEqual({});
  const next = await waiting;
  expect(next).toMatchObject({ unclean: false });
  expect(next.token).toBeGreaterThan(held.token as number);
  expect(await rival('leave')).toEqual({});
  expect((await sdk.state(key)).holders).toEqual([]);
});

eachClient('takes a batch whole or not at all', async ({ driver, key }) => {
  const task = await driver.task(sdk.near);
  const batch = { lock: 'orders', keys: [`${key}/ü 😀`, `${key}/a`], try: true };
  await sdk.witness.withLock('orders', batch.keys[0], async () => {
    expect(await task('lock', batch)).toEqual({ refused: true });
    await sdk.untilFree(batch.keys[1]);
  });
  expect(await task('lock', batch)).toMatchObject({ keys: batch.keys });
  for (const each of batch.keys) expect((await sdk.state(each)).holders).toHaveLength(1);
});

eachClient('shares a key, and takes permits', async ({ driver, order }) => {
  const take = async (options: object) =>
    (await driver.task(sdk.near))('lock', { ...order, try: true, ...options });
  expect(await take({ mode: 'shared' })).toMatchObject({ mode: 'shared' });
  expect(await take({ mode: 'shared' })).toMatchObject({ mode: 'shared' });
  expect(await take({})).toEqual({ refused: true });

  expect(await take({ lock: 'pool', permits: 2 })).toMatchObject({ depth: 1 });
  expect(await take({ lock: 'pool', permits: 2 })).toEqual({ refused: true });
  expect(await take({ lock: 'pool' })).toMatchObject({ depth: 1 });
});

eachClient('stores a value, but not that of work that failed', async ({ driver, key, order }) => {
  const task = await driver.task(sdk.near);
  await task('lock', order);
  await task('setValue', { value: 'paid' });
  expect(await task('leave')).toEqual({});

  expect(await task('lock', order)).toMatchObject({ value: 'paid' });
  await task('setValue', { value: 'half done' });
  expect(await task('leave', { fail: true })).toEqual({
    error: 'other',
    message: 'the work failed',
  });
  expect(await task('lock', order)).toMatchObject({ value: 'paid', unclean: false });

  await task('setValue', { value: '' });
  await task('leave');
  expect((await sdk.state(key)).value).toBe('');
});

eachClient('tells of a value that is refused, and lets go cleanly', async ({ driver, order }) => {
  const task = await driver.task(sdk.near);
  await task('lock', order);
  await task('setValue', { value: 'x'.repeat(5000) });
  expect(await task('leave')).toMatchObject({ error: 'invalid_argument' });
  expect(await task('lock', { ...order, try: true })).toMatchObject({ unclean: false });
});

eachClient('publishes to a watcher, which outlasts a broken connection', async (each) => {
  const { driver, key, order } = each;
  const proxy = await sdk.startProxy();
  const [holder, watcher] = [await driver.task(sdk.far), await driver.task(proxy)];
  await holder('lock', order);
  expect(await watcher('watch', { lock: 'orders', key, until: 'here' })).toEqual({ value: null });
  proxy.cut();
  expect(await watcher.next()).toEqual({ value: null });
  expect(await holder('publish', { value: 'here' })).toEqual({});
  expect(await watcher.next()).toEqual({});
});

eachClient('closes a key for a while, and reopens it', async ({ driver, key, order }) => {
  const task = await driver.task(sdk.near);
  await task('lock', order);
  await task('setClosedFor', { ms: 600_000 });
  expect(await task('leave')).toEqual({});
  expect(await task('lock', { ...order, try: true })).toEqual({ refused: true });
  const { error, retryAfterMs } = await task('lock', order);
  expect([error, Math.round((retryAfterMs as number) / 200_000)]).toEqual(['too_soon', 3]);
  expect(await task('reopen', { lock: 'orders', key })).toEqual({ reopened: true });
  expect(await task('lock', order)).toMatchObject({ depth: 1 });
});

eachClient('gives a guard that passes only while it holds', async ({ driver, order }) => {
  const task = await driver.task(sdk.near);
  const dynamo = new DynamoDB(sdk.stack.aws);
  await task('lock', order);
  const { items } = await task('guard');
  const write = () => dynamo.transactWriteItems({ TransactItems: items as [] });
  await write();
  await task('leave');
  await expect(write()).rejects.toMatchObject({ name: 'TransactionCanceledException' });
  dynamo.destroy();
});

eachClient('is told of a deadlock', async ({ driver, key, order }) => {
  const [older, younger] = [await driver.task(sdk.near), await driver.task(sdk.far)];
  const other = { lock: 'orders', keys: [`${key}-b`] };
  await older('lock', order);
  await younger('lock', other);
  const replies = [older('lock', other), younger('lock', order)];
  const [loser, reply] = await Promise.race(
    replies.map(async (each, index) => [index, await each] as const),
  );
  expect(reply).toMatchObject({ error: 'deadlock', steps: 2 });
  await [older, younger][loser]('leave');
  expect(await replies[1 - loser]).toMatchObject({ depth: 1, keys: expect.any(Array) });
});

eachClient('leads, and stands again after a lost term', async ({ driver, key }) => {
  const [task, rival] = [await driver.task(sdk.near), await driver.task(sdk.far)];
  await rival('lock', { lock: 'orders', keys: [key] });
  const standing = task('lead', { lock: 'orders', key, terms: 2 });
  await sdk.untilWaiting(key);
  await rival('leave');
  const first = await standing;
  await sdk.witness.locks.revoke({ lock: 'orders', key, fencingToken: first.token as number });
  const second = await task.next();
  expect(second.owner).not.toBe(first.owner);
  expect(second.token).toBeGreaterThan(first.token as number);
  expect(await task.next()).toEqual({});
  expect((await sdk.state(key)).holders).toEqual([]);
});

eachClient('names what was wrong with a call', async ({ driver, key, order }) => {
  const task = await driver.task(sdk.near);
  const undeclared = { error: 'not_found', message: expect.stringContaining('"order"') };
  expect(await task('lock', { ...order, lock: 'order' })).toMatchObject(undeclared);
  expect(await task('lead', { lock: 'order', key, terms: 1 })).toMatchObject(undeclared);
  for (const bad of [{ keys: [] }, { keys: [''] }, { waitMs: -1 }, { lock: 'pool', permits: 0 }]) {
    expect(await task('lock', { ...order, ...bad })).toMatchObject({ error: 'invalid_argument' });
  }
  expect(await task('connect', { address: 'http://sidecar' })).toMatchObject({
    error: 'invalid_argument',
    message: expect.stringContaining('HOST:PORT'),
  });
});

eachClient('says where it looked for a sidecar, and how to start one', async (each) => {
  const address = `127.0.0.1:${await freePort()}`;
  const task = await each.driver.task({ address });
  const unreachable = {
    error: 'unavailable',
    address,
    message: expect.stringMatching(new RegExp(`${address}.*tallylock dev.*TALLYLOCK_ADDRESS`)),
  };
  expect(await task('lock', { ...each.order, waitMs: 600_000 })).toMatchObject(unreachable);
  const tally = { counter: 'views', key: each.key, amount: 1 };
  expect(await task('increment', tally)).toMatchObject(unreachable);
});

eachClient('locks through a Unix socket', async ({ driver, order }) => {
  const task = await driver.task({ address: `unix:${sdk.socket}` });
  expect(await task('lock', order)).toMatchObject({ depth: 1 });
  expect(await task('leave')).toEqual({});
});
