import { randomBytes } from 'node:crypto';
import { expect, test } from '@jest/globals';
import { eventually } from '../rig/eventually.ts';
import { CLIENTS } from './drivers.ts';
import { useClients } from './fixture.ts';

const sdk = useClients();
const { eachClient } = sdk;

const newTrace = () => randomBytes(16).toString('hex');
const traceparent = (traceId: string) => `00-${traceId}-00f067aa0ba902b7-01`;

eachClient('re-enters inside a hold, and is a new owner after it', async ({ driver, order }) => {
  const task = await driver.task(sdk.near);
  const { owner, token } = await task('lock', order);
  expect(await task('lock', order)).toMatchObject({ owner, token, depth: 2 });
  expect(await task('leave')).toEqual({});
  expect(await task('lock', { ...order, try: true, owner: 'other' })).toEqual({ refused: true });
  expect(await task('leave')).toEqual({});
  expect(await task('headers')).toEqual({ headers: {} });
  expect((await task('lock', order)).owner).not.toBe(owner);
});

eachClient('does not re-enter with reentrant: false', async ({ driver, order }) => {
  const task = await driver.task(sdk.near);
  await task('lock', order);
  expect(await task('lock', { ...order, try: true, reentrant: false })).toEqual({ refused: true });
});

eachClient('takes its owner from OpenTelemetry', async ({ driver, order }) => {
  const [task, traceId] = [await driver.task(sdk.near), newTrace()];
  await task('trace', { traceId });
  expect(await task('lock', order)).toMatchObject({ owner: traceId });
  expect((await task('headers')).headers).toEqual({
    traceparent: expect.stringMatching(`^00-${traceId}-`),
    'tallylock-owner': traceId,
    'tallylock-hold': expect.any(String),
  });
  await task('trace', { traceId: newTrace() });
  expect(await task('lock', { ...order, try: true })).toEqual({ refused: true });
});

eachClient('reads the owner from headers, and ignores malformed ones', async (each) => {
  const [task, traceId] = [await each.driver.task(sdk.near), newTrace()];
  const ownerUnder = async (headers: object) => {
    await task('serve', { headers });
    const { owner } = await task('lock', each.order);
    expect([await task('leave'), await task('leave')]).toEqual([{}, {}]);
    return owner;
  };
  const traced = { traceparent: traceparent(traceId) };
  expect(await ownerUnder(traced)).toBe(traceId);
  expect(await ownerUnder({ traceparent: `${traced.traceparent}, ${traced.traceparent}` })).toBe(
    traceId,
  );
  expect(await ownerUnder({ ...traced, 'Tallylock-Owner': 'a%20%C3%BC+b' })).toBe('a ü+b');
  for (const owner of ['%zz', '%ff', 'a,b', '']) {
    expect(await ownerUnder({ ...traced, 'tallylock-owner': owner })).toBe(traceId);
  }
  expect(await ownerUnder({ ...traced, 'tallylock-hold': 'not a hold' })).toBe(traceId);

  for (const header of [
    traceparent('0'.repeat(32)),
    traceparent(traceId.toUpperCase()),
    `ff${traced.traceparent.slice(2)}`,
    `${traced.traceparent}-more`,
    `${traced.traceparent},${traceparent(newTrace())}`,
  ]) {
    expect(header.toLowerCase()).not.toContain(await ownerUnder({ traceparent: header }));
  }
  expect(await ownerUnder({})).not.toBe(await ownerUnder({}));
});

eachClient('refuses to go on under a caller whose hold was lost', async (each) => {
  const { driver, key, order } = each;
  const [caller, callee] = [await driver.task(sdk.far), await driver.task(sdk.near)];
  const { token } = await caller('lock', order);
  await callee('serve', await caller('headers'));
  await sdk.witness.locks.revoke({ lock: 'orders', key, fencingToken: token as number });
  await caller('awaitLoss');
  expect(await caller('lock', order)).toMatchObject({ error: 'lost' });
  expect(await callee('lock', order)).toMatchObject({ error: 'lost', reason: 'outer' });
});

eachClient('gets no lost key anew from inside another hold that lasts', async (each) => {
  const { driver, key, order } = each;
  const [caller, callee] = [await driver.task(sdk.far), await driver.task(sdk.near)];
  const { token } = await caller('lock', order);
  const holdHeader = async () => (await caller('headers')).headers['tallylock-hold'];
  const outer = await holdHeader();
  await caller('lock', { lock: 'pool', keys: [key] });
  expect(await holdHeader()).not.toBe(outer);
  await sdk.witness.locks.revoke({ lock: 'orders', key, fencingToken: token as number });
  await eventually(async () => expect(await holdHeader()).toBe(outer));
  await callee('serve', await caller('headers'));
  const tried = { ...order, waitMs: 0 };
  expect([await caller('lock', tried), await callee('lock', tried)]).toMatchObject([
    { error: 'lost', reason: 'revoked' },
    { error: 'lost', reason: 'outer' },
  ]);
});

eachClient("heeds its caller's loss inside a hold from another sidecar", async (each) => {
  const { driver, key, order } = each;
  const [caller, callee] = [await driver.task(sdk.far), await driver.task(sdk.near)];
  const { token } = await caller('lock', order);
  await callee('serve', await caller('headers'));
  await callee('lock', { lock: 'pool', keys: [key] });
  await sdk.witness.locks.revoke({ lock: 'orders', key, fencingToken: token as number });
  await callee('connect', { address: sdk.far.address });
  expect(await callee('lock', order)).toMatchObject({ error: 'lost', reason: 'outer' });
});

eachClient('stays under its hold where it names its own owner again', async (each) => {
  const { driver, key, order } = each;
  const task = await driver.task(sdk.near);
  const { owner, token } = await task('lock', order);
  const holdHeader = async () => (await task('headers')).headers['tallylock-hold'];
  const outer = await holdHeader();
  await task('own', { owner: 'another' });
  expect(await holdHeader()).toBeUndefined();
  await task('leave');
  await task('own', { owner });
  expect(await holdHeader()).toBe(outer);
  expect(await task('lock', order)).toMatchObject({ owner, token, depth: 2 });
  await task('leave');
  await task('lock', { lock: 'pool', keys: [key] });
  await sdk.witness.locks.revoke({ lock: 'orders', key, fencingToken: token as number });
  await eventually(async () => expect(await holdHeader()).toBe(outer));
  expect(await task('lock', order)).toMatchObject({ error: 'lost', reason: 'revoked' });
  await task('leave');
  expect(await task('lock', order)).toMatchObject({ error: 'lost', reason: 'revoked' });
});

eachClient("stays under its caller's hold where it names that owner again", async (each) => {
  const { driver, key, order } = each;
  const [caller, callee] = [await driver.task(sdk.far), await driver.task(sdk.near)];
  const { owner, token } = await caller('lock', order);
  await callee('serve', await caller('headers'));
  await callee('own', { owner });
  await sdk.witness.locks.revoke({ lock: 'orders', key, fencingToken: token as number });
  expect(await callee('lock', order)).toMatchObject({ error: 'lost', reason: 'outer' });
});

test.each([
  ['a fresh owner', undefined],
  ['a named owner', 'job 7, für+alle/%'],
])('%s passes through every client, with one token', async (key, named) => {
  const order = { lock: 'orders', keys: [key], waitMs: 0 };
  const first = await sdk.drivers[CLIENTS.at(-1)!].task(sdk.near);
  const { owner, token } = await first('lock', { ...order, owner: named });
  let request = await first('headers');
  for (const [index, client] of CLIENTS.entries()) {
    const task = await sdk.drivers[client].task(index % 2 ? sdk.near : sdk.far);
    await task('serve', request);
    expect({ client, ...(await task('lock', order)) }).toMatchObject({ client, owner, token });
    request = await task('headers');
  }
  expect(owner).toEqual(named ?? expect.any(String));
});
