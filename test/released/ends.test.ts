// What a current sidecar leaves on a key, as a released one finds it, and the other way round.
import { beforeAll, expect, test } from '@jest/globals';
import { eventually } from '../rig/eventually.ts';
import { manifest } from '../rig/stack.ts';
import { post } from '../sidecar/http-calls.ts';
import { useMixedStore } from './mixed-store.ts';
import { CURRENT, RELEASED } from './versions.ts';

const f = useMixedStore(
  [
    manifest('Lock', 'orders', { ttl: '10m' }),
    manifest('Lock', 'hourly', { ttl: '10m', minInterval: '1h', intervalFrom: 'Start' }),
  ],
  CURRENT,
);

let released, current;
beforeAll(async () => {
  const pods = await Promise.all([f.startSidecar(RELEASED), f.startSidecar(CURRENT)]);
  [released, current] = pods.map(({ httpUrl }) => async (method: string, request: object) => {
    const { body } = await post(`${httpUrl}/tallylock.v1.LockService/${method}`, request);
    return { ...body, status: body.status?.replace(/^\w+_STATUS_/, '') };
  });
});

const on = (key: string, fields = {}) => ({ lock: 'orders', keys: [key], ...fields });

test('a released sidecar keeps a key closed for closedFor, until it is reopened', async () => {
  const { hold } = await current('Acquire', on('closed'));
  await current('Release', { hold, closedFor: '3600s' });
  expect((await released('Acquire', on('closed'))).status).toBe('BUSY');
  expect((await current('Acquire', on('closed'))).status).toBe('TOO_SOON');
  await current('Reopen', { lock: 'orders', key: 'closed' });
  expect((await released('Acquire', on('closed'))).status).toBe('GRANTED');
});

test('it opens the key after closedFor, with no unclean end', async () => {
  const { hold } = await current('Acquire', on('brief'));
  await current('Release', { hold, closedFor: '1s' });
  const next = await released('Acquire', on('brief', { wait: '60s' }));
  expect(next.status).toBe('GRANTED');
  expect(next.grants[0].unclean).toBeUndefined();
});

test('it serves a Lock with intervalFrom, and keeps its pause', async () => {
  for (const [first, second] of [
    [current, released],
    [released, current],
  ]) {
    const request = on(first === current ? 'one' : 'two', { lock: 'hourly' });
    const { hold } = await first('Acquire', request);
    expect((await second('Release', { hold })).status).toBe('RELEASED');
    for (const at of [first, second])
      expect((await at('Acquire', request)).status).toBe('TOO_SOON');
  }
});

test('it sees what was published, and a repeat of its release stores nothing twice', async () => {
  const { hold } = await released('Acquire', on('value'));
  expect((await current('Publish', { hold, value: 'first' })).held).toBe(true);
  const state = async () => (await released('Inspect', { lock: 'orders', key: 'value' })).state;
  expect(await state()).toMatchObject({ value: 'first', version: '1' });
  for (const at of [released, current]) {
    expect((await at('Release', { hold, value: 'last' })).status).toBe('RELEASED');
  }
  expect(await state()).toMatchObject({ value: 'last', version: '2' });
});

test('it does not re-enter a hold with reentrant: false', async () => {
  await current('Acquire', on('solo', { owner: 'ann', reentrant: false }));
  expect((await released('Acquire', on('solo', { owner: 'ann' }))).status).toBe('BUSY');
});

test('a hold that it granted tells the next service of its loss', async () => {
  const { hold } = await released('Acquire', on('enclosing', { ttl: '1s' }));
  await eventually(async () => (await released('Acquire', on('enclosing'))).status === 'GRANTED');
  expect((await current('Acquire', on('next', { enclosing: hold }))).status).toBe('LOST');
});

test.each(['released', 'current'])(
  'the pause of its release outlasts an unused hold whose expiry a %s sidecar found',
  async (finder) => {
    const job = (fields = {}) => on(`unused-${finder}`, { lock: 'hourly', ...fields });
    const outer = await released('Acquire', job({ owner: 'ann', mode: 'LOCK_MODE_SHARED' }));
    const nested = await current('Acquire', job({ owner: 'ann', ttl: '1s' }));
    const at = finder === 'released' ? released : current;
    await eventually(async () => (await at('Acquire', job())).status === 'TOO_SOON');
    expect((await released('Release', { hold: outer.hold })).status).toBe('RELEASED');
    expect((await current('Release', { hold: nested.hold, unused: true })).status).toBe('EXPIRED');
    expect((await current('Acquire', job())).status).toBe('TOO_SOON');
  },
);
