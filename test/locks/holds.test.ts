import { status } from '@grpc/grpc-js';
import { eventually } from '../rig/eventually.ts';
import { manifest, startStack } from '../rig/stack.ts';
import * as rig from './lock-rig.ts';

const { acquire, attach, inspect, newKey, onKey, release, seconds, take, takeWhenFree, toMs } = rig;
const { BUSY, EXPIRED, GONE, LOST, RELEASED, EndReason } = rig;

let stack, a, b;
beforeAll(async () => {
  stack = await startStack({
    manifests: [
      manifest('Lock', 'orders'),
      manifest('Lock', 'capped', { ttl: '1s', maxHold: '3s' }),
      manifest('Lock', 'bounded', { extendOnReentry: false }),
      manifest('Lock', 'once', { reentrant: false }),
      manifest('Lock', 'pool', { permits: 3, groupPermits: { batch: 2 } }),
      manifest('Lock', 'tree', { hierarchical: true }),
    ],
  });
  [a, b] = await Promise.all([stack.startSidecar(), stack.startSidecar()]);
});
afterAll(() => stack.close());

const trace = (digit: string) => ({
  metadata: { traceparent: `00-${digit.repeat(32)}-${'1'.repeat(16)}-01` },
});

describe('re-entry', () => {
  it.concurrent('lets one trace in at two sidecars, and frees the key in any order', async () => {
    const key = newKey();
    const outer = await take(a, key, {}, trace('a'));
    const inner = await take(b, key, {}, trace('a'));
    expect([outer.depth, inner.depth]).toEqual([1n, 2n]);
    expect(inner.fencingToken).toBe(outer.fencingToken);

    const refused = await acquire(b, key, {}, trace('b'));
    expect(refused).toMatchObject({ status: BUSY, key, holders: [{ owner: 'a'.repeat(32) }] });
    expect(refused.holders[0].pods.toSorted()).toEqual([a.name, b.name]);
    expect(await release(b, outer)).toBe(RELEASED);
    expect((await acquire(a, key, {}, trace('b'))).status).toBe(BUSY);
    expect(await release(a, inner)).toBe(RELEASED);
    expect((await take(a, key, {}, trace('b'))).fencingToken).toBeGreaterThan(outer.fencingToken);
  });

  it.concurrent('does not let a short nested hold shorten the outer one', async () => {
    const key = newKey();
    await take(a, key, { owner: 'o' });
    const inner = await take(b, key, { owner: 'o', ttl: seconds(0.5) });
    // Each sidecar has its own bounds on store time, so ask the one that will release.
    await eventually(async () => (await inspect(b, key)).holders.some(({ expired }) => expired));
    expect(await release(b, inner)).toBe(EXPIRED);
    expect((await acquire(b, key)).status).toBe(BUSY);
  });

  it.concurrent('refuses the same owner where the Lock is not reentrant', async () => {
    const fields = { lock: 'once', owner: 'o' };
    await attach(a, 'k', fields);
    expect((await acquire(b, 'k', fields)).status).toBe(BUSY);
    expect((await rig.stream(a, 'k', fields).next()).status).toBe(BUSY);
  });

  it.concurrent('ends a nested hold with the first, without extendOnReentry', async () => {
    await take(a, 'k', { lock: 'bounded', owner: 'o', ttl: seconds(20) });
    const inner = await take(a, 'k', { lock: 'bounded', owner: 'o', ttl: seconds(600) });
    expect(toMs(inner.validFor)).toBeLessThan(21_000);
    const renewed = await a.locks.renew({ hold: inner.hold, ttl: seconds(600) });
    expect(toMs(renewed.validFor)).toBeLessThan(21_000);
  });

  it.concurrent('fails within a hold that has ended, on its key or another', async () => {
    const [key, other] = [newKey(), newKey()];
    const outer = await take(a, key);
    const inner = await take(b, key, { within: outer.hold });
    expect(inner).toMatchObject({ owner: outer.owner, depth: 2n });
    await release(a, outer);
    expect((await acquire(b, key, { within: outer.hold })).status).toBe(GONE);
    expect((await acquire(b, other, { within: outer.hold })).status).toBe(GONE);
    expect((await inspect(a, other)).holders).toEqual([]);
  });

  it.concurrent('keeps the key for a nested attached hold that outlives the outer', async () => {
    const key = newKey();
    const outer = await attach(a, key, { owner: 'o' });
    const inner = await attach(a, key, { owner: 'o' });
    expect(inner.depth).toBe(2n);
    expect((await inspect(a, key)).holders[0].depth).toBe(2n);
    expect(await release(b, outer)).toBe(RELEASED);
    expect(await outer.end()).toBe(EndReason.RELEASED);
    expect((await acquire(b, key)).status).toBe(BUSY);
    inner.replies.cancel();
    await takeWhenFree(b, key);
  });
});

describe('validity', () => {
  it.concurrent('tells released, expired and lost apart, also when asked twice', async () => {
    const keys = [newKey(), newKey(), newKey()];
    const ttls = [30, 1, 1];
    const holds = await Promise.all(
      keys.map((key, at) => take(a, key, { ttl: seconds(ttls[at]) })),
    );
    await rig.untilExpired(b, keys[1]);
    await takeWhenFree(b, keys[2]);
    const outcomes = () => Promise.all(holds.map((hold) => release(b, hold)));
    expect(await outcomes()).toEqual([RELEASED, EXPIRED, LOST]);
    await Promise.all([take(a, keys[0]), take(a, keys[1])]);
    expect(await outcomes()).toEqual([RELEASED, EXPIRED, LOST]);
    expect((await inspect(a, keys[2])).holders).toHaveLength(1);
  });

  it.concurrent(
    'renews through another sidecar, never shortens, and not after the end',
    async () => {
      const held = await take(a, newKey(), { ttl: seconds(20) });
      const renew = (ttl: number) => b.locks.renew({ hold: held.hold, ttl: seconds(ttl) });
      expect(toMs((await renew(300)).validFor)).toBeGreaterThan(250_000);
      expect(toMs((await renew(1)).validFor)).toBeGreaterThan(250_000);
      await release(a, held);
      expect((await renew(300)).held).toBe(false);
    },
  );

  it.concurrent('checks a hold or a token for the time that is left', async () => {
    const key = newKey();
    const held = await take(a, key);
    const byToken = { lock: 'orders', key, fencingToken: held.fencingToken };
    const answers = async (min: number) => {
      const asked = [{ hold: held.hold }, byToken].map((each) =>
        b.locks.check({ ...each, minValidFor: seconds(min) }),
      );
      return (await Promise.all(asked)).map((reply) => reply.held);
    };
    expect(await answers(5)).toEqual([true, true]);
    expect(await answers(60)).toEqual([false, false]);
    await release(a, held);
    expect(await answers(0)).toEqual([false, false]);
  });

  it.concurrent('lets neither renewal nor a stream pass maxHold', async () => {
    const timed = await take(a, 'timed', { lock: 'capped' });
    const renewed = await a.locks.renew({ hold: timed.hold, ttl: seconds(60) });
    expect(toMs(renewed.validFor)).toBeLessThanOrEqual(3000);
    const attached = await attach(a, 'attached', { lock: 'capped' });
    const next = await takeWhenFree(b, 'attached', { lock: 'capped' });
    expect(attached.replies.received.at(-1).ended).toBe(EndReason.MAX_HOLD);
    expect(next.unclean.owner).toBe(attached.owner);
  });

  it.concurrent('names one hold by a repeated requestId, and adds none after its end', async () => {
    const key = newKey();
    const fields = { requestId: 'r' };
    const [first, second] = await Promise.all([take(a, key, fields), take(b, key, fields)]);
    expect(second).toMatchObject({ hold: first.hold, depth: 1n });
    await release(a, first);
    expect((await acquire(b, key, fields)).status).toBe(GONE);
    await take(b, key);
  });
});

describe('batches', () => {
  it.concurrent('takes all keys or none', async () => {
    const keys = ['x-1', 'x-2', 'x-3'];
    const middle = await take(a, 'x-2');
    expect(await acquire(b, keys)).toMatchObject({ status: BUSY, key: 'x-2' });
    expect((await inspect(a, 'x-1')).holders).toEqual([]);
    await release(a, middle);
    const batch = await take(b, keys.toReversed());
    expect(batch.grants.map(({ key }) => key)).toEqual(keys.toReversed());
  });

  it.concurrent(
    'does not deadlock two batches that name their keys in opposite order',
    async () => {
      const work = async (at, keys) => {
        for (let round = 0; round < 10; round++) {
          expect(await release(at, await take(at, keys, { wait: rig.LONG }))).toBe(RELEASED);
        }
      };
      await Promise.all([work(a, ['y-1', 'y-2']), work(b, ['y-2', 'y-1'])]);
    },
  );
});

describe('cost', () => {
  it('is one request and one write unit per acquire and per release', async () => {
    const key = newKey();
    for (let round = 0; round < 60; round++) {
      const held = await take(a, key, { requestId: `round-${round}` });
      await release(round % 2 ? a : b, held);
      await release(a, await attach(a, key));
    }
    expect(stack.proxy.count(onKey(key))).toBe(240);
    expect(stack.proxy.writeUnits(onKey(key))).toBe(240);
  });

  it('is no request for re-entry of an attached hold in the same sidecar', async () => {
    const key = newKey();
    await attach(a, key, { owner: 'o' });
    for (let round = 0; round < 20; round++) await release(a, await attach(a, key, { owner: 'o' }));
    // A heartbeat may verify one held key meanwhile.
    expect(stack.proxy.count({ ...onKey(key), write: true })).toBe(1);
    expect(stack.proxy.count(onKey(key))).toBeLessThan(4);
  });

  it('is as many heartbeat writes for 1,000 attached holds as for one', async () => {
    const writesForTwoUpdates = async (at, count: number) => {
      // A few at a time: on a busy machine, this store cannot answer a full burst by its deadline.
      const holds = [];
      while (holds.length < count) {
        const length = Math.min(20, count - holds.length);
        holds.push(...(await Promise.all(Array.from({ length }, () => attach(at, newKey())))));
      }
      const { received } = holds[0].replies;
      const update = (nth: number) => eventually(() => received.length >= nth, { intervalMs: 2 });
      const first = received.length + 1;
      await update(first);
      const before = stack.proxy.count({ caller: at.name, write: true });
      await update(first + 2);
      return stack.proxy.count({ caller: at.name, write: true }) - before;
    };
    const [few, many] = await Promise.all([stack.startSidecar(), stack.startSidecar()]);
    const writes = await Promise.all([
      writesForTwoUpdates(few, 1),
      writesForTwoUpdates(many, 1000),
    ]);
    expect(writes).toEqual([2, 2]);
  });
});

describe('bad input', () => {
  it.each([
    [{ keys: [] }, /keys has 0 keys; give 1 to 100/],
    [{ keys: [''] }, /keys\[0\] is empty/],
    [{ keys: ['k', 'é'.repeat(257)] }, /keys\[1\] has 514 bytes; the limit is 512/],
    [{ owner: 'o'.repeat(129) }, /owner has 129 bytes; the limit is 128/],
    [{ ttl: seconds(0) }, /ttl is 0s; it must be from 0.1s to 86400s/],
    [{ wait: seconds(-1) }, /wait is -1s/],
    [{ priority: 101 }, /priority is 101/],
    [{ within: 'nonsense' }, /within "nonsense" is malformed/],
    [{ lock: 'pool', permits: 4n }, /permits is 4; it must be from 1 to 3/],
    [{ lock: 'pool', permits: 3n, group: 'batch' }, /from 1 to 2, the permits of group "batch"/],
    [{ lock: 'pool', group: 'web' }, /group "web" is not declared .*declared: "batch"/],
    [{ lock: 'pool', mode: rig.SHARED }, /is a semaphore/],
    [{ lock: 'tree', keys: ['a//b'] }, /malformed path/],
    [{ lock: 'tree', keys: ['a/../b'] }, /malformed path/],
  ])('refuses case %#, naming the field', async (fields, details) => {
    await expect(acquire(a, 'bad', fields)).rejects.toMatchObject({
      code: status.INVALID_ARGUMENT,
      details: expect.stringMatching(details),
    });
  });

  it('refuses a cut hold or an oversized value, and keeps the key held', async () => {
    const key = newKey();
    const held = await take(a, key);
    const invalid = { code: status.INVALID_ARGUMENT };
    await expect(release(a, { hold: held.hold.slice(0, -9) })).rejects.toMatchObject(invalid);
    await expect(release(a, held, 'v'.repeat(4097))).rejects.toMatchObject(invalid);
    expect((await acquire(b, key)).status).toBe(BUSY);
  });

  it('keeps keys and owners as text, whatever they contain', async () => {
    const keys = ['a#b', 'a\\#b', '__proto__', ':v0 #n0', '"\n\u0000🔒'];
    for (const key of keys) await take(a, key, { owner: key });
    for (const key of keys) expect((await inspect(b, key)).holders).toMatchObject([{ owner: key }]);
  });
});
