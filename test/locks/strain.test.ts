// Long lines, long waits and a failing store.
import { setTimeout as sleep } from 'node:timers/promises';
import { eventually } from '../rig/eventually.ts';
import { manifest, startStack } from '../rig/stack.ts';
import * as rig from './lock-rig.ts';

const { acquire, inspect, newKey, onKey, release, seconds, take, toMs, LONG } = rig;

let stack, a;
beforeAll(async () => {
  stack = await startStack({ manifests: [manifest('Lock', 'orders'), manifest('Lock', 'brief')] });
  a = await stack.startSidecar();
});
afterAll(() => stack.close());

it.concurrent('counts maxHold from the grant, however long a batch has waited', async () => {
  const [first, last] = [`a-${newKey()}`, `b-${newKey()}`];
  const brief = { lock: 'brief', ttl: seconds(100) };
  const held = await take(a, last, brief);
  await stack.apply(manifest('Lock', 'brief', { ttl: '1s', maxHold: '2s' }));
  await eventually(async () => toMs((await take(a, newKey(), brief)).validFor) <= 2000);

  const batch = take(a, [first, last], { ...brief, owner: 'batch', wait: LONG });
  await rig.untilWaiting(a, last, 1, 'brief');
  const later = take(a, last, { ...brief, owner: 'later', wait: LONG });
  await rig.untilWaiting(a, last, 2, 'brief');
  await eventually(async () => toMs((await inspect(a, last, 'brief')).waiters[0].age) > 4000, {
    intervalMs: 250,
  });
  await release(a, held);
  const granted = await batch;
  expect(toMs(granted.validFor)).toBeLessThanOrEqual(2000);
  await release(a, granted);
  expect((await later).fencingToken).toBeGreaterThan(granted.grants[1].fencingToken);
});

it.concurrent('does not keep asking the store about an acquire that wrote nothing', async () => {
  const [denied, future] = [newKey(), newKey()];
  stack.proxy.inject({ kind: 'error', type: 'AccessDeniedException', on: onKey(denied) });
  await stack.direct.locks.write({ op: 'put', key: { ...onKey(future), sk: '-' }, item: { v: 2 } });
  await expect(acquire(a, denied)).rejects.toThrow(/AccessDenied/);
  await expect(rig.stream(a, future).next()).rejects.toThrow(/format 2/);
  await sleep(1000);
  expect([denied, future].map((key) => stack.proxy.count(onKey(key)))).toEqual([1, 1]);
});

it.concurrent('gives a nested attached hold the value that an earlier one stored', async () => {
  const key = newKey();
  const nest = () => rig.attach(a, key, { owner: 'me' });
  await nest();
  await release(a, await nest(), 'new');
  expect(await nest()).toMatchObject({ version: 1n, value: 'new' });
});

it.concurrent('ends a watch that can no longer see its key', async () => {
  const key = newKey();
  const watch = a.locks.watch({ lock: 'orders', key });
  await watch.next();
  stack.proxy.inject({ kind: 'error', type: 'AccessDeniedException', on: onKey(key) });
  await expect(watch.next()).rejects.toThrow(/AccessDenied/);
});
