// The current client on the released sidecar, which ignores the fields that it does not know.
import { beforeAll, expect, jest, test } from '@jest/globals';
import { SidecarTooOldError, type Tallylock } from '../../client/index.ts';
import { failure } from '../client/fixture.ts';
import { startCuttingProxy } from '../rig/cutting-proxy.ts';
import { manifest } from '../rig/stack.ts';
import { useMixedStore, type Pod } from './mixed-store.ts';
import { CURRENT, RELEASED } from './versions.ts';

const f = useMixedStore([
  manifest('Lock', 'orders'),
  manifest('Counter', 'seats', { limit: 1, enforcement: 'Strict' }),
]);

let pod: Pod;
let app: Tallylock;

beforeAll(async () => {
  pod = await f.startSidecar(RELEASED);
  app = f.connect(CURRENT, pod.address);
});

const timed = (key: string) => app.locks.acquire('orders', key);

test.each([
  ['reentrant: false', () => app.lock('orders', 'a', { reentrant: false })],
  ['reentrant: false', () => app.locks.acquire('orders', 'b', { reentrant: false })],
  ['closedForMs', async () => (await timed('c')).release(undefined, { closedForMs: 0 })],
  ['closedForMs', () => app.withLock('orders', 'd', (hold) => hold.setClosedFor(1000))],
  ['unused', async () => app.locks.release((await timed('e')).id, undefined, { unused: true })],
  ['publish', () => app.withLock('orders', 'f', (hold) => hold.publish('here'))],
  ['reopen', () => app.locks.reopen('orders', 'g')],
  ['requestId', () => app.counters.add('seats', 'h', 'ann', { ttlMs: 1000, requestId: 'r' })],
  [
    'requestId',
    () => app.counters.remove('seats', 'i', 'a', { reservationOnly: true, requestId: 'r' }),
  ],
])('%s is refused by its name (%#)', async (option, call) => {
  const error = await failure(call());
  expect(error).toBeInstanceOf(SidecarTooOldError);
  expect(error).toMatchObject({ option, address: pod.address });
});

test('a hold whose release was refused for an option is freed all the same', async () => {
  await failure(app.withLock('orders', 'freed', (hold) => hold.setClosedFor(60_000)));
  expect(await app.locks.inspect('orders', 'freed')).toMatchObject({ holders: [] });
});

test('a failed duplicate leaves the room alone, and a warning says why', async () => {
  const emitWarning = jest.spyOn(process, 'emitWarning').mockImplementation(() => {});
  await app.withQuota('seats', 'team', 'ann', async () => {
    await failure(app.withQuota('seats', 'team', 'ann', () => Promise.reject(new Error('exists'))));
    expect(await app.counters.add('seats', 'team', 'bo')).toMatchObject({
      admitted: false,
      created: undefined,
    });
  });
  expect(emitWarning.mock.calls).toEqual([[expect.stringContaining('too old'), expect.anything()]]);
});

test('a holder whose stream broke is told lost, although that sidecar says released', async () => {
  const proxy = await startCuttingProxy(pod.address);
  try {
    const hold = await f.connect(CURRENT, proxy.address).lock('orders', 'broken');
    proxy.cut();
    await app.withLock('orders', 'broken', (next) => next.setValue('from the next owner'));
    expect(await hold.release('from the first')).toBe('lost');
  } finally {
    await proxy.close();
  }
});
