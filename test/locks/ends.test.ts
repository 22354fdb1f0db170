// How a hold ends and what its release leaves behind, through real sidecars.
import { status } from '@grpc/grpc-js';
import { encodeHold } from '../../core/locks/calls/hold-name.ts';
import { connect } from '../rig/callers.ts';
import { startCuttingProxy } from '../rig/cutting-proxy.ts';
import { eventually } from '../rig/eventually.ts';
import { manifest, startStack } from '../rig/stack.ts';
import { call, post, TRACE, traceparent } from '../sidecar/http-calls.ts';
import * as rig from './lock-rig.ts';

const { acquire, attach, inspect, newKey, release, seconds, take, toMs } = rig;
const { BUSY, EXPIRED, GONE, LONG, LOST, RELEASED, TOO_SOON, EndReason } = rig;

const HOUR_MS = 3_600_000;

let stack, a, b;
const cleanups = [];
beforeAll(async () => {
  stack = await startStack({
    manifests: [
      manifest('Lock', 'orders'),
      manifest('Lock', 'delayed', { lockDelay: '1h' }),
      manifest('Lock', 'hourly', { minInterval: '1h', lockDelay: '1h' }),
      manifest('Lock', 'on-the-hour', { minInterval: '1h', intervalFrom: 'Start' }),
      manifest('Lock', 'brief', { maxHold: '2s' }),
    ],
  });
  const options = { args: ['--session-ttl', '1m'] };
  [a, b] = await Promise.all([stack.startSidecar(options), stack.startSidecar(options)]);
});
afterAll(async () => {
  await Promise.all(cleanups.map((cleanup) => cleanup()));
  await stack.close();
});

/** A caller of `a` whose connection the test can break. */
async function fragile() {
  const wire = await startCuttingProxy(a.address);
  const caller = connect(wire.address);
  cleanups.push(caller.disconnect, wire.close);
  return { wire, caller };
}

const whenFree = (key: string, lock = 'orders') =>
  eventually(async () => {
    const state = await inspect(b, key, lock);
    expect(state.holders).toEqual([]);
    return state;
  });

const closedMs = async (key: string, lock: string) => toMs((await inspect(b, key, lock)).closedFor);

describe('the end of a stream', () => {
  it.concurrent.each([
    ['a cancel', {}, 'cancel', false],
    ['a cancel under explicitRelease', { explicitRelease: true }, 'cancel', true],
    ['a broken connection', {}, 'cut', true],
  ])('%s is clean only as the act of its holder', async (_, fields, end, unclean) => {
    const [key, { wire, caller }] = [newKey(), await fragile()];
    const hold = await attach(caller, key, { lock: 'delayed', owner: 'ann', ...fields });
    if (end === 'cut') wire.cut();
    else hold.replies.cancel();
    const state = await whenFree(key, 'delayed');
    expect(state.unclean?.owner).toBe(unclean ? 'ann' : undefined);
    const next = await acquire(b, key, { lock: 'delayed' });
    expect(next.status).toBe(unclean ? TOO_SOON : rig.GRANTED);
  });

  it.concurrent('tells a release after a broken stream whether anybody came between', async () => {
    const [alone, contested, { wire, caller }] = [newKey(), newKey(), await fragile()];
    const holds = [await attach(caller, alone), await attach(caller, contested)];
    wire.cut();
    await whenFree(alone);
    await release(b, await take(b, contested, { wait: LONG }), 'theirs');
    for (const at of [a, b]) {
      expect(await release(at, holds[0], 'mine')).toBe(EXPIRED);
      expect(await release(at, holds[1], 'mine')).toBe(LOST);
    }
    expect(await inspect(b, alone)).toMatchObject({ value: 'mine', version: 1n });
    expect(await inspect(b, contested)).toMatchObject({ value: 'theirs', version: 1n });
  });

  it.concurrent('says that a value was not stored when it comes after the release', async () => {
    for (const hold of [await take(a, newKey()), await attach(a, newKey())]) {
      expect(await release(a, hold)).toBe(RELEASED);
      expect(await release(a, hold, 'late')).toBe(LOST);
      expect((await inspect(b, hold.key)).value).toBeUndefined();
    }
  });

  it.concurrent('grants a request again whose grant was lost, and nobody else', async () => {
    const [key, { wire, caller }] = [newKey(), await fragile()];
    const request = { lock: 'hourly', requestId: 'job-1' };
    await attach(caller, key, request);
    wire.cut();
    await whenFree(key, 'hourly');
    expect((await acquire(b, key, { lock: 'hourly' })).status).toBe(TOO_SOON);
    expect(await release(a, await attach(a, key, request))).toBe(RELEASED);
    expect((await rig.stream(a, key, request).next()).status).toBe(GONE);
  });

  it.concurrent.each([{}, { owner: 'ann', reentrant: false }])(
    'takes a request repeated at another sidecar for the same ownership: %j',
    async (fields) => {
      const [key, request] = [newKey(), { requestId: 'job-2', ...fields }];
      const first = await attach(a, key, request);
      const { fencingToken, owner } = first;
      expect(await attach(b, key, request)).toMatchObject({ fencingToken, owner, depth: 1n });
      expect((await acquire(b, key, { ...request, requestId: 'job-3' })).status).toBe(BUSY);
    },
  );
});

describe('owners', () => {
  it.concurrent('keeps a hold with reentrant: false apart from its owner', async () => {
    for (const start of [take, attach]) {
      const [solo, open] = [newKey(), newKey()];
      await start(a, solo, { owner: 'ann', reentrant: false });
      await start(a, open, { owner: 'ann' });
      expect((await rig.stream(a, solo, { owner: 'ann' }).next()).status).toBe(BUSY);
      const apart = rig.stream(a, open, { owner: 'ann', reentrant: false });
      expect((await apart.next()).status).toBe(BUSY);
    }
  });

  it.concurrent.each([
    [{ 'tallylock-owner': 'Zo%C3%AB%2C%201', traceparent }, 'Zoë, 1'],
    [{ 'tallylock-owner': ['ann', 'ann'] }, 'ann'],
    [{ 'tallylock-owner': ['ann', 'bob'], traceparent }, TRACE],
    [{ 'tallylock-owner': '%zz', 'tallylock-hold': 'h1.broken', traceparent }, TRACE],
    [{ traceparent: [traceparent, traceparent] }, TRACE],
  ])('reads the headers %j', async (headers, owner) => {
    const request = { lock: 'orders', keys: [newKey()] };
    expect((await call(a, 'LockService/Acquire', request, { headers })).body.owner).toBe(owner);
  });

  it.concurrent.each(['orders', 'undeclared'])(
    "takes only the owner from an enclosing hold of another store's Lock %s",
    async (lock) => {
      const heldKeys = [{ key: newKey(), token: 7, mode: 'exclusive' }];
      const enclosing = encodeHold({ lock, owner: 'ann', id: 'h', member: 'h', heldKeys });
      expect((await take(a, heldKeys[0].key, { enclosing })).owner).toBe('ann');
    },
  );

  it.concurrent.each(['the same key', 'another key'])(
    'tells the next service of a lost enclosing hold, and not of a released one, on %s',
    async (where) => {
      const under = (outer) => {
        const metadata = { 'tallylock-hold': outer.hold };
        return acquire(b, where === 'the same key' ? outer.key : newKey(), {}, { metadata });
      };
      const [held, released, lost] = await Promise.all([1, 2, 3].map(() => attach(a, newKey())));
      await release(a, released);
      await b.locks.revoke({ lock: 'orders', key: lost.key, fencingToken: lost.fencingToken });
      expect(await under(held)).toMatchObject({ status: rig.GRANTED, owner: held.owner });
      expect(await under(released)).toMatchObject({ status: rig.GRANTED, owner: released.owner });
      expect((await under(lost)).status).toBe(GONE);
    },
  );
});

describe.each([
  ['timed', take, () => b],
  ['attached', attach, () => a],
  ['attached, at another sidecar', attach, () => b],
])('a release of a hold that is %s', (_, start, at) => {
  it.concurrent.each([
    ['hourly', { closedFor: seconds(0) }, 0],
    ['hourly', { closedFor: seconds(600) }, 600_000],
    ['hourly', { unused: true }, 0],
    ['hourly', {}, HOUR_MS],
    ['orders', { closedFor: seconds(7200) }, 2 * HOUR_MS],
  ])('closes a key of %s as it asks (%#)', async (lock, fields, expectedMs) => {
    const { hold, key } = await start(a, newKey(), { lock });
    expect((await at().locks.release({ hold, ...fields })).status).toBe(RELEASED);
    expect(Math.round((await closedMs(key, lock)) / 300_000) * 300_000).toBe(expectedMs);
    expect((await b.locks.reopen({ lock, key })).reopened).toBe(expectedMs > 0);
    await take(a, key, { lock });
  });
});

describe('schedules and values', () => {
  it.concurrent('counts minInterval from the grant with intervalFrom: Start', async () => {
    const lock = 'on-the-hour';
    const hold = await take(a, newKey(), { lock });
    await eventually(async () => toMs((await inspect(a, hold.key, lock)).holders[0].age) > 4000);
    await release(a, hold);
    expect(await closedMs(hold.key, lock)).toBeLessThan(HOUR_MS - 2000);
    expect((await acquire(b, hold.key, { lock })).status).toBe(TOO_SOON);
  });

  it.concurrent('keeps the news of an unclean end through a hold that was unused', async () => {
    const { key, fencingToken } = await take(a, newKey(), { owner: 'ann' });
    await a.locks.revoke({ lock: 'orders', key, fencingToken });
    await a.locks.release({ hold: (await take(a, key)).hold, unused: true });
    expect((await take(b, key)).unclean).toMatchObject({ owner: 'ann', reason: EndReason.REVOKED });
  });

  it.concurrent.each([
    [{ unused: true, value: 'v' }, /unused/],
    [{ unused: true, closedFor: seconds(1) }, /unused/],
    [{ closedFor: seconds(366 * 86_400) }, /closedFor/],
    [{ closedFor: { seconds: -1n } }, /closedFor/],
  ])('refuses a release that makes no sense, and keeps the hold (%#)', async (fields, cause) => {
    const { hold } = await attach(a, newKey());
    const refusal = { code: status.INVALID_ARGUMENT, details: expect.stringMatching(cause) };
    await expect(a.locks.release({ hold, ...fields })).rejects.toMatchObject(refusal);
    expect((await b.locks.check({ hold })).held).toBe(true);
  });

  it.concurrent('publishes to watchers while it holds, and not after', async () => {
    const { hold, key } = await attach(a, newKey(), { owner: 'leader' });
    const watch = b.locks.watch({ lock: 'orders', key });
    const publish = async (value) => (await a.locks.publish({ hold, value })).held;
    expect([await publish('10.0.0.7'), await publish('10.0.0.7')]).toEqual([true, true]);
    await eventually(() => watch.received.at(-1)?.state.value === '10.0.0.7');
    watch.cancel();
    const nested = await attach(a, key, { owner: 'leader' });
    expect(nested).toMatchObject({ value: '10.0.0.7', version: 1n });
    await release(a, { hold });
    expect(await publish('10.0.0.8')).toBe(false);
    expect((await inspect(b, key)).value).toBe('10.0.0.7');
  });

  it.concurrent('keeps a Dapr expiry in full, past maxHold', async () => {
    const request = { resourceId: newKey(), lockOwner: 'ann', expiryInSeconds: 3600 };
    await post(`${a.httpUrl}/v1.0-alpha1/lock/brief`, request);
    const [holder] = (await inspect(b, request.resourceId, 'brief')).holders;
    expect(toMs(holder.validFor)).toBeGreaterThan(HOUR_MS - 120_000);
  });
});
