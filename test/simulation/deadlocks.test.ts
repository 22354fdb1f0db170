// The deadlock search beside throttled keys and among many holders, scripted on virtual time.
import { StoreError } from '../../core/errors.ts';
import { joinKey } from '../../core/format.ts';
import { itemKey } from '../../core/locks/item/layout.ts';
import { SHORT_LINE } from '../../core/locks/limits.ts';
import { granted, on, play } from './locks/scripts.ts';

const LONG = { ttlMs: 600_000, maxHoldMs: 0 };
const waiting = (keys: string, owner: string, fields = {}) =>
  on(keys, owner, { waitMs: 60_000, ...fields });
const names = (prefix: string, count: number) =>
  Array.from({ length: count }, (_, at) => `${prefix}-${at}`);

/** Calls back with the partition key of each request, before the table serves it. */
function intercept(table, before: (pk: string) => void) {
  for (const method of ['read', 'query', 'write']) {
    const serve = table[method].bind(table);
    table[method] = (request, ...rest) => {
      before((request.key ?? request).pk);
      return serve(request, ...rest);
    };
  }
}

test.each([
  ['a key that the sidecar waits for', itemKey('orders', 'near').pk],
  ["a key that that key's holder waits for", itemKey('orders', 'far').pk],
  ['the pointers of another waiter', joinKey('waits', 'bystander')],
  ['the pointers of its holder', joinKey('waits', 'between')],
])('a deadlock is found in time although the store throttles %s', (_, throttled) =>
  play(LONG, async (world, a, b, table) => {
    const holders = { near: 'between', far: 'working', x: 'first', y: 'second' };
    for (const [key, owner] of Object.entries(holders)) await granted(a.acquire(on(key, owner)));
    void a.acquire(waiting('far', 'between'));
    void a.acquire(waiting('y', 'first'));
    await world.sleep(2_000);
    void b.acquire(waiting('near', 'bystander'));
    await world.sleep(200);
    intercept(table, (pk) => {
      if (pk === throttled) throw new StoreError('throttled', 'the partition is busy');
    });

    const startedAt = world.now;
    expect((await b.acquire(waiting('x', 'second'))).status).toBe('deadlock');
    expect(world.now - startedAt).toBeLessThan(3_000);
  }),
);

test('a long cycle is found in time although every search loses replies', () =>
  play(LONG, async (world, a, b, table, sidecars) => {
    const ring = names('member', 12);
    for (const owner of ring) await granted(a.acquire(on(owner, owner)));
    ring.slice(1).forEach((key, at) => void a.acquire(waiting(key, ring[at])));
    await world.sleep(2_000);
    // So that the requests that are lost are those of the victim's search.
    sidecars.members.find(({ service }) => service === a).connection.partition('requests', 4_000);
    const lostAt = new Map<string, number>();
    intercept(table, (pk) => {
      if (pk.startsWith(joinKey('waits', '')) && world.now > (lostAt.get(pk) ?? 0) + 100) {
        lostAt.set(pk, world.now);
        throw new StoreError('ambiguous', 'the reply was lost');
      }
    });

    const outcome = await b.acquire(waiting(ring[0], ring[11], { waitMs: 3_000 }));
    expect(outcome.cycle).toHaveLength(12);
  }));

test('a cycle is found through the last of 600 readers', () =>
  play(LONG, async (world, a, b, table) => {
    const reading = names('reader', 600).map((owner) => on('page', owner, { mode: 'shared' }));
    await Promise.all(reading.map((request) => granted(a.acquire(request))));
    const item = table.get(itemKey('orders', 'page'));
    const lastClaim = Object.keys(item)
      .filter((name) => name.startsWith('c:'))
      .sort()
      .at(-1);
    let [, waiter] = item[lastClaim].split('\n');
    for (const owner of ['between', 'writer']) {
      await granted(a.acquire(on(`of-${owner}`, owner)));
      void a.acquire(waiting(`of-${owner}`, waiter));
      waiter = owner;
    }
    await world.sleep(2_000);

    const outcome = await b.acquire(waiting('page', 'writer', { waitMs: 20_000 }));
    expect(outcome.status).toBe('deadlock');
    expect(outcome.cycle).toHaveLength(3);
  }));

describe.each([
  ['in a short line', 0],
  ['behind the front of a long line', SHORT_LINE + 4],
])('a wait for a semaphore %s', (_, ahead) => {
  const pool = (script) =>
    play({ ...LONG, permits: 20 }, async (world, a, b, table) => {
      await Promise.all(names('job', 20).map((owner) => granted(a.acquire(on('pool', owner)))));
      await granted(a.acquire(on('own', 'last', { permits: 20 })));
      await script(world, a, b, table);
    });
  const queue = async (world, at) => {
    for (const owner of names('ahead', ahead)) void at.acquire(waiting('pool', owner));
    await world.sleep(2_000);
  };

  test('costs each search one query while the holders work', () =>
    pool(async (world, a, b, table) => {
      await queue(world, a);
      void b.acquire(waiting('pool', 'last'));
      await world.sleep(2_000);
      let queries = 0;
      intercept(table, (pk) => (queries += Number(pk.startsWith(joinKey('waits', '')))));
      await world.sleep(7_000);
      // Two sidecars search ten times each.
      expect(queries).toBeLessThanOrEqual(20);
    }));

  test.each([
    [20, 1, 'deadlock'],
    [19, 1, 'busy'],
    [1, 20, 'deadlock'],
    [10, 11, 'deadlock'],
    [10, 10, 'busy'],
  ])('whose owner blocks %d of 20 holders, and asks for %d, ends in %s', (jobs, permits, status) =>
    pool(async (world, a, b) => {
      for (const owner of names('job', jobs)) void a.acquire(waiting('own', owner));
      await queue(world, a);
      const last = b.acquire(waiting('pool', 'last', { permits, waitMs: 5_000 }));
      expect((await last).status).toBe(status);
    }),
  );
});
