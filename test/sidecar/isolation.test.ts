// F1 at the sidecar: a key that is stuck leaves budgets and sockets to the others.
import { status } from '@grpc/grpc-js';
import { afterAll, beforeAll, expect, test } from '@jest/globals';
import { AddStatus } from '../../proto/gen/tallylock/v1/counter_pb.ts';
import { AcquireStatus } from '../../proto/gen/tallylock/v1/lock_pb.ts';
import { eventually } from '../rig/eventually.ts';
import { manifest, startStack } from '../rig/stack.ts';
import { metric } from './http-calls.ts';

const manifests = [manifest('Lock', 'orders', { ttl: '5m' }), manifest('Counter', 'seats')];
let stack;

beforeAll(async () => void (stack = await startStack({ manifests })));
afterAll(() => stack?.close());

const times = (count, make) => Array.from({ length: count }, (_, n) => make(n));
const seat = (key, id) => ({ counter: 'seats', key, id: `${id}` });
const open = (sidecar, pool) => metric(sidecar, `tallylock_open_calls{pool="${pool}"}`);
const refusalOf = (text) => ({
  code: status.RESOURCE_EXHAUSTED,
  details: expect.stringContaining(text),
});

/** Resolves with the first refusal, while the calls that were let in still hang. */
const flood = (count, call) =>
  Promise.any(times(count, (n) => call(n).then(Promise.reject.bind(Promise), (error) => error)));

test('a stuck key is refused by name, while other keys add, remove and renew', async () => {
  const sidecar = await stack.startSidecar({ args: ['--max-calls', '20'] });
  const { counters, locks } = sidecar;
  const { hold } = await locks.acquire({ lock: 'orders', keys: ['kept'] });
  const stuck = stack.proxy.inject({ kind: 'delay', on: { pk: /#full#/ } });
  const refusals = await Promise.all([
    flood(40, (n) => counters.add(seat('full', n))),
    flood(40, (n) => counters.remove(seat('full', -n))),
  ]);
  const named = refusalOf(`key "full" of "seats" has 18 of the sidecar's limit of 20 calls`);
  expect(refusals).toMatchObject([named, named]);

  expect((await counters.add(seat('quiet', 1))).status).toBe(AddStatus.ADMITTED);
  expect((await counters.remove(seat('quiet', 1))).removed).toBe(true);
  expect((await locks.renew({ hold })).held).toBe(true);
  await stuck.clear();
});

test('a call takes one place of a key, however often it names that key', async () => {
  const { counters } = await stack.startSidecar({ args: ['--max-calls', '20'] });
  const stuck = stack.proxy.inject({ kind: 'delay', on: { pk: /#team#/ } });
  const adds = (call) => times(10, (n) => seat('team', `${call}-${n}`));
  const refusal = await flood(19, (call) => counters.addAll({ adds: adds(call) }));
  await stuck.clear();
  expect(refusal).toMatchObject(refusalOf(`key "team" of "seats" has 18 of the sidecar's limit`));
});

test('a batch that repeats a key takes one place of it too', async () => {
  const { locks } = await stack.startSidecar({ args: ['--max-calls', '20'] });
  const stuck = stack.proxy.inject({ kind: 'delay', on: { pk: /#twice/ } });
  const refusal = await flood(19, () =>
    locks.acquire({ lock: 'orders', keys: ['twice', 'twice'] }),
  );
  await stuck.clear();
  expect(refusal).toMatchObject(refusalOf(`key "twice" of "orders" has 18 of the sidecar's limit`));
});

test('the line of one key leaves streams to the others', async () => {
  const { locks } = await stack.startSidecar({ args: ['--max-streams', '10'] });
  await locks.acquire({ lock: 'orders', keys: ['wanted'] });
  const request = { lock: 'orders', keys: ['wanted'], wait: { seconds: 600n } };
  const refusal = await flood(12, () => locks.acquire(request));
  expect(refusal).toMatchObject(refusalOf('key "wanted" of "orders" has 9'));
  const other = await locks.hold({ lock: 'orders', keys: ['other'] }).next();
  expect(other.status).toBe(AcquireStatus.GRANTED);
});

test('requests that hang on one key leave sockets to the others', async () => {
  const sidecar = await stack.startSidecar();
  const stuck = stack.proxy.inject({ kind: 'delay', on: { pk: /#hung#/ } });
  const removes = times(300, (n) => sidecar.counters.remove(seat('hung', n)).catch(() => {}));
  await eventually(() => stuck.hits.length >= 64);
  expect((await sidecar.counters.add(seat('free', 1))).status).toBe(AddStatus.ADMITTED);
  expect(await open(sidecar, 'upkeep')).toBeGreaterThan(200);
  await stuck.clear();
  await Promise.all(removes);
});

test('a call whose caller has left gives up its place, and begins no change', async () => {
  const sidecar = await stack.startSidecar({ args: ['--max-calls', '2'] });
  const keys = ['left-1', 'left-2'];
  for (const key of keys) await sidecar.counters.add(seat(key, 1));
  const stuck = stack.proxy.inject({ kind: 'delay', on: { pk: /#left-/ } });
  const leaving = new AbortController();
  for (const key of keys) {
    fetch(`${sidecar.httpUrl}/tallylock.v1.CounterService/Remove`, {
      method: 'POST',
      headers: { 'content-type': 'application/json' },
      body: JSON.stringify(seat(key, 1)),
      signal: leaving.signal,
    }).catch(() => {});
  }
  await eventually(async () => (await open(sidecar, 'upkeep')) === 2);
  leaving.abort();
  await eventually(async () => (await open(sidecar, 'abandoned')) === 2);
  expect((await sidecar.counters.remove(seat('other', 1))).removed).toBe(false);

  await stuck.clear();
  await eventually(async () => (await open(sidecar, 'abandoned')) === 0);
  for (const key of keys) expect((await sidecar.counters.remove(seat(key, 1))).removed).toBe(true);
});
