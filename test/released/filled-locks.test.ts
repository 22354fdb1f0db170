// One version fills the locks table and the other opens it: an upgrade, and its rollback.
import { beforeAll, describe, expect, test } from '@jest/globals';
import type { Tallylock } from '../../client/index.ts';
import { eventually } from '../rig/eventually.ts';
import { manifest } from '../rig/stack.ts';
import { collect, useMixedStore, type Pod } from './mixed-store.ts';
import { BOTH_WAYS } from './versions.ts';

const MANIFESTS = [
  manifest('Lock', 'orders', { ttl: '10m' }),
  manifest('Lock', 'pool', { ttl: '10m', permits: 5, groupPermits: { batch: 2 } }),
  manifest('Lock', 'paths', { ttl: '10m', hierarchical: true }),
  manifest('Lock', 'hourly', { minInterval: '1h' }),
  manifest('Lock', 'delayed', { lockDelay: '1h' }),
];

const ODD_KEY = 'a#b\\c é';
const REPEATED = { owner: 'ann', requestId: 'first' };

async function fill({ locks }: Tallylock) {
  const timed = await locks.acquire('orders', 'timed', REPEATED);
  const nested = await locks.acquire('orders', 'timed', { owner: 'ann' });
  const batch = await locks.acquire('orders', ['left', ODD_KEY]);
  await locks.acquire('orders', 'read', { mode: 'shared', owner: 'ann' });
  await locks.acquire('orders', 'read', { mode: 'shared', owner: 'bob' });
  await locks.acquire('pool', 'db', { permits: 2, group: 'batch' });
  await locks.acquire('pool', 'db', { permits: 2 });
  await locks.acquire('paths', 'db/users');
  const valued = await locks.acquire('orders', 'valued');
  await valued.release('kept');
  await (await locks.acquire('hourly', 'report')).release();
  await locks.acquire('delayed', 'stalled', { ttlMs: 2000 });
  const revoked = await locks.acquire('orders', 'revoked', { owner: 'stuck' });
  await locks.revoke({ owner: 'stuck' });
  return { timed, nested, batch, valued, revoked };
}

describe.each(BOTH_WAYS)('what $first.name stored, $second.name opens', ({ first, second }) => {
  const f = useMixedStore(MANIFESTS, first);
  let writer: Pod;
  let reader: Tallylock;
  let filled: Awaited<ReturnType<typeof fill>>;
  const refusal = (lock: string, key: string, options = {}) =>
    reader.locks.acquire(lock, key, { waitMs: 0, ...options }).then(
      () => 'granted',
      (error) => error.code,
    );

  beforeAll(async () => {
    [writer, { app: reader }] = await Promise.all([f.startSidecar(first), f.startSidecar(second)]);
    filled = await fill(writer.app);
  });

  test('the same manifests change no definition', async () => {
    const { code, stdout } = await f.apply(second, MANIFESTS);
    expect(code).toBe(0);
    expect(stdout.match(/" unchanged/g)).toHaveLength(MANIFESTS.length);
  });

  test('every held key is listed with its holders', async () => {
    const summary = async ({ locks }: Tallylock) =>
      (await collect(locks.list()))
        .filter(({ lock, holders }) => lock !== 'delayed' && holders.length > 0)
        .map(({ lock, key, holders }) => {
          const facts = holders.map((one) => [one.owner, one.fencingToken, one.mode, one.depth]);
          return JSON.stringify([lock, key, facts.sort()]);
        })
        .sort();
    expect(await summary(reader)).toEqual(await summary(writer.app));
    expect(await summary(reader)).toHaveLength(7);
  });

  test('held and closed keys refuse what they must, and no more', async () => {
    expect(await refusal('orders', ODD_KEY)).toBe('busy');
    expect(await refusal('orders', 'read')).toBe('busy');
    expect(await refusal('orders', 'read', { mode: 'shared' })).toBe('granted');
    expect(await refusal('pool', 'db', { group: 'batch' })).toBe('busy');
    expect(await refusal('pool', 'db', { permits: 2 })).toBe('busy');
    expect(await refusal('pool', 'db')).toBe('granted');
    expect(await refusal('paths', 'db')).toBe('busy');
    expect(await refusal('paths', 'db/users/7')).toBe('busy');
    expect(await refusal('paths', 'db/orders')).toBe('granted');
    expect(await refusal('hourly', 'report')).toBe('too_soon');
    await eventually(async () => expect(await refusal('delayed', 'stalled')).toBe('too_soon'));
  });

  test('a hold is repeated, checked, guarded, renewed and released by its name', async () => {
    const { timed, nested, batch } = filled;
    // The versions spell its name differently. With the nested one there are still two holds.
    const repeated = await reader.locks.acquire('orders', 'timed', REPEATED);
    expect(repeated.grants).toMatchObject([{ fencingToken: timed.fencingToken, depth: 2 }]);
    expect(await reader.locks.check(timed.id)).toMatchObject({ held: true });
    expect(await reader.locks.guard(batch.id)).toHaveLength(2);
    expect((await reader.locks.renew(timed.id, 1_200_000)).validForMs).toBeGreaterThan(600_000);
    for (const { id } of [timed, nested, batch]) {
      expect(await reader.locks.release(id)).toBe('released');
    }
    for (const { id } of [timed, repeated]) {
      expect(await writer.app.locks.check(id)).toMatchObject({ held: false });
    }
    const next = await reader.locks.acquire('orders', 'timed', { waitMs: 0 });
    expect(next.fencingToken).toBeGreaterThan(timed.fencingToken);
  });

  test('values, past releases and unclean ends are remembered', async () => {
    const { valued, revoked } = filled;
    expect(await reader.locks.release(valued.id)).toBe('released');
    const [again] = (await reader.locks.acquire('orders', 'valued')).grants;
    expect(again).toMatchObject({ value: 'kept', version: 1 });
    expect(again.fencingToken).toBeGreaterThan(valued.fencingToken);
    expect((await reader.locks.acquire('orders', 'revoked')).grants[0].unclean).toEqual({
      reason: 'revoked',
      owner: 'stuck',
      fencingToken: revoked.fencingToken,
    });
    expect(await reader.locks.release(revoked.id)).toBe('lost');
  });

  test('waiters are shown and served in their order', async () => {
    const gate = await writer.app.locks.acquire('orders', 'line');
    const owners = ['one', 'two', 'three'];
    const served: string[] = [];
    const waits = [];
    for (const owner of owners) {
      const options = { owner, waitMs: 50_000 };
      waits.push(writer.app.withLock('orders', 'line', () => served.push(owner), options));
      await eventually(async () => {
        const { waiters } = await reader.locks.inspect('orders', 'line');
        expect(waiters.map((waiter) => waiter.owner)).toEqual(owners.slice(0, waits.length));
      });
    }
    expect(await reader.locks.release(gate.id)).toBe('released');
    await Promise.all(waits);
    expect(served).toEqual(owners);
  });

  test('an attached hold is revoked or released from the other side, and hears of it', async () => {
    const revoked = await writer.app.lock('orders', 'attached-1', { owner: 'cy' });
    const released = await writer.app.lock('orders', 'attached-2');
    expect(await refusal('orders', 'attached-1')).toBe('busy');
    expect(await reader.locks.revoke({ owner: 'cy' })).toHaveLength(1);
    expect(await reader.locks.release(released.id)).toBe('released');
    await eventually(() => expect(revoked.loss?.reason).toBe('revoked'));
    await eventually(() => expect(released.loss?.reason).toBe('released'));
  });

  test('the holder and the waiter of a dead sidecar lapse', async () => {
    const doomed = await f.startSidecar(first, '4s');
    const hold = await doomed.app.lock('orders', 'orphan', { owner: 'dead' });
    doomed.app.lock('orders', 'orphan').catch(() => {});
    await eventually(async () => {
      expect((await reader.locks.inspect('orders', 'orphan')).waiters).toHaveLength(1);
    });
    await doomed.stop('SIGKILL');
    const next = await reader.lock('orders', 'orphan', { waitMs: 50_000 });
    expect(next.grants[0].unclean).toMatchObject({ reason: 'expired', owner: 'dead' });
    expect(next.fencingToken).toBeGreaterThan(hold.fencingToken);
  });
});
