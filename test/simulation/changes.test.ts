// A changed Lock, a restored table and a dead store under running sidecars, on virtual time.
import { createCatalog } from '../../core/definitions/catalog.ts';
import { LOCK_DEFAULTS, type LockDefinition } from '../../core/definitions/types.ts';
import { lockSidecars } from './locks/sidecars.ts';
import { MemoryTable } from './store/memory-table.ts';
import { World } from './world/world.ts';

const HOUR_MS = 3_600_000;

function play(spec: Partial<LockDefinition>, script) {
  const world = new World(1);
  world.faults.rates.clear();
  let lock = { ...LOCK_DEFAULTS, name: 'orders', ...spec };
  const table = new MemoryTable(world, 'locks');
  const sidecars = lockSidecars(world, table, [lock], 10_000, () => lock);
  return world.scheduler.run(async () => {
    const members = await Promise.all([sidecars.start(), sidecars.start()]);
    const [a, b] = members.map(({ service }) => service);
    const change = (fields) => (lock = { ...lock, ...fields });
    await script({ world, table, members, a, b, change });
  });
}

const on = (key: string, owner: string, fields = {}) => ({
  lock: 'orders',
  keys: [key],
  owner,
  ...fields,
});

async function take(at, request) {
  const outcome = await at.acquire(request);
  expect(outcome.status).toBe('granted');
  return { ...outcome, ...outcome.grants[0] };
}

async function attach(at, request) {
  const [stream, ends] = [new AbortController(), []];
  const listen = (event) => event.type === 'ended' && ends.push(event.reason);
  const outcome = await at.hold(request, stream.signal, listen);
  expect(outcome.status).toBe('granted');
  return { ...outcome, ends };
}

const closedHours = async (at, key = 'k') =>
  Math.round((await at.inspect('orders', key)).closedForMs / HOUR_MS);

describe('a hold keeps the terms that it was granted', () => {
  test('minInterval', () =>
    play({ minIntervalMs: HOUR_MS }, async ({ a, b, change }) => {
      const { hold } = await take(a, on('k', 'ann'));
      change({ minIntervalMs: 0 });
      await b.release(hold);
      expect(await b.acquire(on('k', 'bob'))).toMatchObject({ status: 'too-soon' });
      expect(await closedHours(a)).toBe(1);
    }));

  test('intervalFrom', () =>
    play({ minIntervalMs: 3 * HOUR_MS, maxHoldMs: 0 }, async ({ world, a, change }) => {
      const { hold } = await take(a, on('k', 'ann', { ttlMs: 5 * HOUR_MS }));
      change({ intervalFrom: 'Start' });
      await world.sleep(2 * HOUR_MS);
      await a.release(hold);
      expect(await closedHours(a)).toBe(3);
    }));

  test('lockDelay', () =>
    play({ lockDelayMs: HOUR_MS }, async ({ world, a, b, change }) => {
      await take(a, on('k', 'ann', { ttlMs: 1000 }));
      change({ lockDelayMs: 0 });
      await world.sleep(10_000);
      expect(await b.acquire(on('k', 'bob'))).toMatchObject({ status: 'too-soon' });
    }));

  test('ttl, maxHold and its value, as a mutex', () =>
    play({ ttlMs: 60_000 }, async ({ world, a, b, change }) => {
      const { hold } = await take(a, on('k', 'ann', { ttlMs: 20_000 }));
      change({ ttlMs: 1000, maxHoldMs: 2000, permits: 5 });
      await world.sleep(10_000);
      expect((await b.renew(hold)).validForMs).toBeGreaterThan(55_000);
      expect(await b.acquire(on('k', 'bob'))).toMatchObject({ status: 'busy' });
      expect(await b.release(hold, 'done')).toBe('released');
    }));
});

test('a watch applies the Lock as it is now', () =>
  play({}, async ({ world, a, b, change }) => {
    const views = [];
    void b.watch('orders', 'k', new AbortController().signal, (view) => views.push(view));
    const { hold } = await take(a, on('k', 'ann'));
    await world.sleep(2000);
    change({ minIntervalMs: HOUR_MS });
    await a.release(hold);
    await world.sleep(2000);
    expect(views.at(-1).closedForMs).toBeGreaterThan(HOUR_MS - 10_000);
  }));

test('after a restore, sidecars carry on, tokens rise, and holders hear of their loss', () =>
  play({}, async ({ world, table, a, b }) => {
    await attach(a, on('leader', 'ann'));
    const caught = await attach(a, on('caught', 'ann'));
    await a.release((await take(a, on('k', 'ann'))).hold);
    const backup = new Map(table.items);
    await a.release(caught.hold);
    for (let turn = 0; turn < 5; turn++) await b.release((await take(b, on('k', 'bob'))).hold);
    const timed = await take(b, on('k', 'bob', { ttlMs: 600_000 }));
    const attached = await attach(a, on('later', 'ann'));
    await world.sleep(20_000);

    table.restore(backup);
    await world.sleep(4000);
    expect(attached.ends).toEqual(['expired']);
    expect((await b.renew(timed.hold)).held).toBe(false);
    expect((await take(b, on('k', 'cy'))).token).toBeGreaterThan(timed.token);
    expect(await b.release(timed.hold)).toBe('lost');
    await attach(a, on('leader', 'cy', { waitMs: 20_000 }));
    await take(b, on('caught', 'cy', { waitMs: 20_000 }));
  }));

test('a restore is noticed although the next heartbeat loses its reply', () =>
  play({}, async ({ world, table, members, a }) => {
    const backup = new Map(table.items);
    const attached = await attach(a, on('k', 'ann'));
    table.restore(backup);
    members[0].connection.partition('replies', 4000);
    await world.sleep(9000);
    expect(attached.ends).toEqual(['expired']);
  }));

test.each(['acquire', 'hold'])('a short %s ends within one patience of a silent store', (kind) =>
  play({}, async ({ world, members, a, b }) => {
    await take(b, on('k', 'bob'));
    await attach(a, on('leader', 'ann'));
    const startedAt = world.now;
    members[0].connection.partition('requests', 120_000);
    const asking = a[kind](on('k', 'ann', { waitMs: 500 }), new AbortController().signal, () => {});
    await expect(asking).rejects.toMatchObject({ code: 'unavailable' });
    expect(world.now - startedAt).toBeLessThan(12_000);
  }),
);

test('a draining sidecar lets a holder go on, and takes no new owner', () =>
  play({}, async ({ a, b }) => {
    const { hold } = await attach(a, on('k', 'ann'));
    await take(b, on('elsewhere', 'bob'));
    void a.shutDown(60_000);
    await attach(a, on('k', 'ann'));
    await take(a, { lock: 'orders', keys: ['next'], within: hold });
    await take(a, on('elsewhere', 'bob'));
    await expect(a.acquire(on('new', 'cy'))).rejects.toMatchObject({ code: 'unavailable' });
  }));

test('a release that asks for an open key gets it, although its sidecar has died', () =>
  play({ minIntervalMs: HOUR_MS }, async ({ members, a, b }) => {
    const { hold } = await attach(a, on('k', 'ann'));
    members[0].process.kill();
    expect(await b.release(hold, undefined, { closedForMs: 0 })).toBe('expired');
    await take(b, on('k', 'bob'));
  }));

test('a nested hold that was unused does not open a key on which the outer one died', () =>
  play({ lockDelayMs: HOUR_MS }, async ({ world, members, a, b }) => {
    await attach(a, on('k', 'ann'));
    const nested = await attach(a, on('k', 'ann'));
    members[0].process.kill();
    await world.sleep(20_000);
    expect(await b.release(nested.hold, undefined, { unused: true })).toBe('expired');
    expect(await closedHours(b)).toBe(1);
  }));

test.each([
  ['minInterval', { minIntervalMs: HOUR_MS }, {}],
  ['closedFor', {}, { closedForMs: HOUR_MS }],
])('a reopening whose reply is lost leaves the %s of the next owner', (_, spec, closing) =>
  play(spec, async ({ world, table, members, a, b }) => {
    const work = async (owner) =>
      b.release((await take(b, on('k', owner))).hold, undefined, closing);
    await work('ann');
    const write = table.write.bind(table);
    table.write = (request) => {
      table.write = write;
      world.faults.rates.set('lost reply', 1);
      world.scheduler.after(0, () => world.faults.rates.clear());
      members[0].connection.partition('connections', 1000);
      return write(request);
    };
    const reopening = a.reopen('orders', 'k');
    await world.sleep(200);
    await work('bob');
    expect(await reopening).toBe(true);
    expect(await closedHours(b)).toBe(1);
  }),
);

describe('a sidecar does not answer from what it last saw of a key', () => {
  test('to a reopening', () =>
    play({ minIntervalMs: HOUR_MS }, async ({ a, b }) => {
      await a.release((await take(a, on('k', 'ann'))).hold);
      expect([await b.reopen('orders', 'k'), await a.reopen('orders', 'k')]).toEqual([true, false]);
    }));

  test('to a value that comes after the release, on a key that has had many', () =>
    play({}, async ({ a, b }) => {
      for (let turn = 0; turn < 20; turn++)
        await a.release((await take(a, on('k', 'bob'))).hold, 'old');
      const { hold } = await take(a, on('k', 'ann'));
      await b.release(hold);
      expect(await a.release(hold, 'late')).toBe('lost');
    }));
});

test('a new sidecar knows the time well enough for a schedule within two seconds', () =>
  play({}, async ({ world, table, members }) => {
    for (const { process, connection } of members) {
      const { storeClock } = connection;
      const ports = { runtime: process.runtime, table: connection.table(table), storeClock };
      const catalog = createCatalog({ ...ports, store: 'sim' });
      await world.sleep(2000);
      catalog.close();
      const { earliest, latest } = storeClock.now();
      expect(latest - earliest).toBeLessThan(330);
    }
  }));

test('values that are published together count once each, however many replies are lost', () =>
  play({}, async ({ world, a }) => {
    const { hold } = await take(a, on('k', 'ann', { ttlMs: 600_000 }));
    world.faults.rates.set('lost reply', 0.3);
    for (let round = 0; round < 10; round++) {
      await Promise.all(['x', 'y', 'z'].map((name) => a.publish(hold, `${name}${round}`)));
    }
    expect(await a.inspect('orders', 'k')).toMatchObject({ value: 'z9', version: 30 });
  }));

test('a reader that was given a key to repair has it to itself at another sidecar too', () =>
  play({}, async ({ world, a, b }) => {
    await take(a, on('k', 'ann', { ttlMs: 1000 }));
    await world.sleep(5000);
    for (const at of [a, b]) {
      const { grants } = await attach(at, on('k', 'bob', { mode: 'shared', requestId: 'r' }));
      expect(grants[0].mode).toBe('exclusive');
    }
  }));

test('every holder of a semaphore can re-enter after its permits drop to 1', () =>
  play({ permits: 2 }, async ({ a, b, change }) => {
    await take(a, on('k', 'ann'));
    const { token } = await take(b, on('k', 'bob'));
    change({ permits: 1 });
    await take(a, on('k', 'ann'));
    expect(await take(b, on('k', 'bob'))).toMatchObject({ token, depth: 2 });
    expect((await b.acquire(on('k', 'cy'))).status).toBe('busy');
  }));
