// Each version's client and command lines against the other's sidecar.
import { beforeAll, describe, expect, test } from '@jest/globals';
import type { Tallylock } from '../../client/index.ts';
import { manifest } from '../rig/stack.ts';
import { collect, useMixedStore, type Pod } from './mixed-store.ts';
import { BOTH_WAYS, CURRENT, RELEASED, type Version } from './versions.ts';

const f = useMixedStore([
  manifest('Lock', 'orders'),
  manifest('Lock', 'pool', { permits: 3, groupPermits: { batch: 2 } }),
  manifest('Lock', 'hourly', { minInterval: '1h' }),
  manifest('Counter', 'seats', { limit: 2, enforcement: 'Strict' }),
  manifest('Counter', 'votes', { type: 'Tally' }),
  manifest('Counter', 'tickets', { type: 'Sequence' }),
]);

const pods = {} as Record<Version['name'], Pod>;

beforeAll(async () => {
  [pods.released, pods.current] = await Promise.all(
    [RELEASED, CURRENT].map((v) => f.startSidecar(v)),
  );
});

describe.each(BOTH_WAYS)('the $first.name client on the $second.name sidecar', (versions) => {
  const { client, name: key } = versions.first;
  let app: Tallylock;
  beforeAll(() => void (app = f.connect(versions.first, pods[versions.second.name].address)));

  test('withLock excludes, re-enters and leaves a value', async () => {
    await app.withLock('orders', key, async (outer) => {
      const inner = await app.withLock('orders', key, (hold) => hold.grants[0]);
      expect(inner).toMatchObject({ depth: 2, fencingToken: outer.fencingToken });
      const other = app.lock('orders', key, { owner: 'other', waitMs: 50 });
      await expect(other).rejects.toBeInstanceOf(client.LockBusyError);
      expect(await outer.guard()).toHaveLength(1);
      outer.setValue('done');
    });
    expect(await app.locks.inspect('orders', key)).toMatchObject({ holders: [], value: 'done' });
  });

  test("the other version's client re-enters from its headers", async () => {
    const next = pods[versions.second.name].app;
    await app.withLock('orders', `${key}-call`, async (outer) => {
      const inner = await versions.second.client.withOwnerFrom(client.ownerHeaders(), () =>
        next.withLock('orders', `${key}-call`, (hold) => hold.fencingToken, { waitMs: 0 }),
      );
      expect(inner).toBe(outer.fencingToken);
    });
  });

  test('a timed hold is renewed, checked, listed, watched and released', async () => {
    const hold = await app.locks.acquire('orders', `${key}-timed`, { ttlMs: 600_000 });
    expect(await app.locks.renew(hold.id, 900_000)).toMatchObject({ held: true });
    expect(await app.locks.check(hold.id)).toMatchObject({ held: true });
    expect((await collect(app.locks.list('orders'))).map((one) => one.key)).toContain(hold.keys[0]);
    const states = app.locks.watch('orders', hold.keys[0]);
    expect((await states.next()).value).toMatchObject({ holders: [{ owner: hold.owner }] });
    expect(await hold.release()).toBe('released');
    expect((await states.next()).value).toMatchObject({ holders: [] });
    await states.return();
  });

  test('a loss, a closed key and an undeclared Lock are the errors that they were', async () => {
    const work = app.withLock('orders', `${key}-lost`, async ({ owner, signal }) => {
      const lost = new Promise((resolve) => signal.addEventListener('abort', resolve));
      await Promise.all([app.locks.revoke({ owner }), lost]);
    });
    await expect(work).rejects.toMatchObject({ code: 'lost', reason: 'revoked' });
    await app.lead('hourly', key, () => {});
    const again = app.lock('hourly', key, { waitMs: 0 });
    await expect(again).rejects.toBeInstanceOf(client.TooSoonError);
    await expect(app.lock('order', key)).rejects.toMatchObject({ code: 'not_found' });
  });

  test('withQuota counts work that succeeds, and stops at the limit', async () => {
    const fail = () => Promise.reject(new Error('no'));
    expect(await app.withQuota('seats', key, 'a', () => 'made')).toBe('made');
    // The current client cannot give back safely through the released sidecar; see too-old.test.ts.
    if (versions.first === RELEASED) {
      await expect(app.withQuota('seats', key, 'b', fail)).rejects.toThrow('no');
    }
    await expect(app.withQuota('seats', key, 'a', fail)).rejects.toThrow('no');
    expect(await app.counters.add('seats', key, 'c')).toMatchObject({ admitted: true, limit: 2 });
    const full = app.withQuota('seats', key, 'd', () => {});
    await expect(full).rejects.toBeInstanceOf(client.LimitReachedError);
    const entries = await collect(app.counters.list('seats', key));
    expect(entries.map(({ id, lapsesInMs }) => [id, lapsesInMs])).toEqual([
      ['a', undefined],
      ['c', undefined],
    ]);
  });

  test('tallies and sequences', async () => {
    await app.counters.increment('votes', key, 3);
    expect(await app.counters.get('votes', key)).toMatchObject({ used: 3 });
    expect(await app.counters.next('tickets', key, 5)).toBe(1);
  });
});

describe.each([...BOTH_WAYS, { first: CURRENT, second: CURRENT }])(
  'released command lines, typed to the $first.name command on the $second.name sidecar',
  ({ first, second }) => {
    const key = `${first.name}-${second.name}`;
    const type = (line: string, ...more: string[]) =>
      f.command(first, [...line.replaceAll('KEY', key).split(' '), ...more], {
        env: { TALLYLOCK_ADDRESS: pods[second.name].address },
      });

    test.concurrent('run, with flags before and after the key, and without --', async () => {
      const flags = '--wait 50s --grace 1s --permits 2 --group batch --priority 3 --owner ann';
      const script = 'echo $TALLYLOCK_OWNER; exit 7';
      const ran = { code: 7, stdout: 'ann\n' };
      expect(await type(`run pool KEY ${flags} -- sh -c`, script)).toMatchObject(ran);
      const bare = await type('run --shared orders KEY --skip echo ran');
      expect(bare).toMatchObject({ code: 0, stdout: 'ran\n' });
    });

    test.concurrent('a cron line runs once', async () => {
      const line = 'run hourly KEY --skip --skip-exit-code 3 -- echo ran';
      expect(await type(line)).toMatchObject({ code: 0, stdout: 'ran\n' });
      expect(await type(line)).toMatchObject({ code: 3, stdout: '' });
    });

    test.concurrent('locks show and revoke', async () => {
      const { fencingToken } = await pods.current.app.locks.acquire('orders', `${key}-held`, {
        ttlMs: 600_000,
      });
      const shown = await type('locks show orders KEY-held -o json');
      expect(JSON.parse(shown.stdout)).toMatchObject({ holders: [{ fencingToken, depth: 1 }] });
      const revoke = `locks revoke orders KEY-held --token ${fencingToken} --reason stuck -o json`;
      expect(JSON.parse((await type(revoke)).stdout)).toMatchObject([{ fencingToken }]);
    });

    test.concurrent('counters get', async () => {
      await pods.current.app.counters.add('seats', key, 'a');
      const { stdout } = await type('counters get seats KEY --output json');
      expect(JSON.parse(stdout)).toMatchObject({ used: '1', limit: '2' });
    });
  },
);
