// Paths that few seeds take, or that take too long in real time, scripted on virtual time.
import { DISCONNECTED, type AcquireOutcome, type Locks } from '../../core/locks/api.ts';
import type { Claim } from '../../core/locks/rules/state.ts';
import { findDeadlocks } from '../../core/locks/rules/wait-graph.ts';
import { attach, granted, on, play } from './locks/scripts.ts';

test('of two holds that a drain cut off, the release of one does not speak for the other', () =>
  play({}, async (_, a, b) => {
    const cutOff = Promise.withResolvers<void>();
    const outer = await attach(a, 'k', 'first', cutOff.resolve);
    const nested = await attach(a, 'k', 'first');
    void a.shutDown(0);
    await cutOff.promise;
    await a.release(nested);
    await granted(b.acquire(on('k', 'second', { waitMs: 60_000 })));
    expect(await b.release(outer)).toBe('lost');
  }));

test('a waiter whose outer hold expires leaves the line, though its heartbeat goes on', () =>
  play({}, async (world, a, b) => {
    await attach(a, 'other', 'leader');
    await granted(b.acquire(on('k', 'reader', { mode: 'shared', ttlMs: 20_000 })));
    const within = await granted(a.acquire(on('k', 'first', { mode: 'shared', ttlMs: 1_000 })));
    const upgrade = await a.acquire(on('k', 'first', { within, waitMs: 10_000 }));
    expect(upgrade.status).toBe('lost');
    await world.sleep(30_000);
    await granted(b.acquire(on('k', 'second')));
  }));

test('a batch that reaches the cap of one key lets go of the others', () =>
  play({ extendOnReentry: false, maxHoldMs: 0 }, async (world, a, b) => {
    await attach(a, 'other', 'leader');
    await granted(a.acquire(on('x', 'first', { ttlMs: 2_000 })));
    await attach(a, 'x y', 'first');
    await world.sleep(30_000);
    await granted(b.acquire(on('y', 'second')));
  }));

test.each([
  ['its first hold', { extendOnReentry: false }],
  ['maxHold', { maxHoldMs: 2_000 }],
])('a request repeated past the end that %s sets is told "lost"', (_, spec) =>
  play(spec, async (world, a) => {
    await granted(a.acquire(on('k', 'first', { ttlMs: 2_000 })));
    const nested = on('k', 'first', { ttlMs: 2_000, requestId: 'once' });
    const answers: string[] = [];
    for (let repeat = 0; repeat < 100; repeat++) {
      const { status } = await a.acquire(nested);
      if (status !== answers.at(-1)) answers.push(status);
      await world.sleep(50);
    }
    expect(answers).toEqual(['granted', 'lost']);
  }),
);

test('a heartbeat stops after the last release, and starts again for the next hold', () =>
  play({}, async (world, a, b, table) => {
    await a.release(await attach(a, 'k', 'first'));
    await world.sleep(60_000);
    const idle = new Map(table.items);
    await world.sleep(600_000);
    expect(table.items).toEqual(idle);

    const hold = await attach(a, 'k', 'second');
    await world.sleep(600_000);
    expect((await b.check({ hold })).held).toBe(true);
  }));

test('a waiter keeps its place for ten minutes, and is woken although every datagram is lost', () =>
  play({ maxHoldMs: 0 }, async (world, a, b) => {
    world.faults.rates.set('lost datagram', 1);
    const hold = await attach(a, 'k', 'holder');
    const waiting = granted(b.acquire(on('k', 'early', { waitMs: 1_200_000 })));
    await world.sleep(600_000);
    void a.acquire(on('k', 'late', { waitMs: 1_200_000 }));
    await world.sleep(1_000);
    await a.release(hold);
    const releasedAt = world.now;
    await waiting;
    expect(world.now - releasedAt).toBeLessThan(1_000);
    expect(world.reached.get('lost datagram')).toBeGreaterThan(0);
  }));

test('a value is stored although the last nested hold is released right behind it', () =>
  play({ hierarchical: true }, async (_, a, b) => {
    const outer = await attach(a, 'db/k', 'first');
    const nested = await attach(a, 'db/k', 'first');
    await Promise.all([a.release(outer, 'kept'), a.release(nested)]);
    expect((await b.inspect('orders', 'db/k')).value).toBe('kept');
  }));

test('the release of a path just past its end stores its value before the waiter is let in', () =>
  play({ hierarchical: true }, async (world, a, b) => {
    const hold = await granted(a.acquire(on('db/k', 'first', { ttlMs: 1_000 })));
    const waiting = b.acquire(on('db/k', 'second', { waitMs: 10_000 }));
    while ((await a.inspect('orders', 'db/k')).holders[0].expired === false) await world.sleep(10);
    expect(await a.release(hold, 'kept')).toBe('expired');
    expect(await waiting).toMatchObject({ grants: [{ value: 'kept' }] });
  }));

test('a release whose reply is lost is not undone by a nested hold that is cut off behind it', () =>
  play({}, async (world, a) => {
    const outer = await attach(a, 'k', 'first');
    const stream = new AbortController();
    await granted(a.hold(on('k', 'first'), stream.signal, () => {}));
    world.faults.rates.set('lost reply', 1);
    const releasing = a.release(outer);
    stream.abort(DISCONNECTED);
    await world.sleep(3_000);
    world.faults.rates.clear();
    expect(await releasing).toBe('released');
  }));

test.each([8_500, 10_500, 11_000])(
  'a release does not overtake its broken connection while the store is away for %d ms',
  (ms) =>
    play({}, async (world, a, b) => {
      const stream = new AbortController();
      const hold = await granted(a.hold(on('k', 'first'), stream.signal, () => {}));
      world.faults.rates.set('throttling', 1);
      stream.abort(DISCONNECTED);
      const releasing = a.release(hold);
      await world.sleep(ms);
      world.faults.rates.clear();
      expect(await releasing).toBe('expired');
      expect((await b.inspect('orders', 'k')).holders).toEqual([]);
    }),
);

test.each(['k', 'db/k'])('a repeated release of %s is not "lost" once its value is stored', (key) =>
  play({ hierarchical: true }, async (_, a, b) => {
    const outer = await attach(a, key, 'first');
    const nested = await attach(a, key, 'first');
    expect(await a.release(outer, 'kept')).toBe('released');
    await b.revoke({ owner: 'first' });
    expect(await a.release(outer, 'kept')).toBe('expired');
    expect(await a.release(nested, 'dropped')).toBe('lost');
    expect((await b.inspect('orders', key)).value).toBe('kept');
  }),
);

test('a batch that starts over is not deadlocked by what its repeat left on a later key', () => {
  const claim = (id: string, stage: Claim['stage']): Claim => {
    const terms = { mode: 'exclusive', number: 1, since: 1, permits: 1, capacity: 1 } as const;
    return { ...terms, id, owner: id.charAt(0), stage };
  };
  const contests = (holder: string, id = 'a') => [
    { lock: 'orders', key: 'x', holds: [claim('b', 'offered')], waiters: [claim(id, 'waiting')] },
    { lock: 'orders', key: 'y', holds: [claim(holder, 'held')], waiters: [claim('b', 'waiting')] },
  ];
  expect(findDeadlocks(contests('a'))).toEqual([]);
  expect(findDeadlocks(contests('a request at east', 'a request at west'))).toEqual([]);
  expect(findDeadlocks(contests('a, another hold'))).toHaveLength(1);
});

test('a waiting batch does not keep a token past the maxHold that another hold began', () =>
  play({ maxHoldMs: 5_000 }, async (world, a, b) => {
    const tokenOf = (outcome: AcquireOutcome) =>
      outcome.status === 'granted' ? outcome.grants[0].token : undefined;
    await granted(b.acquire(on('z', 'other', { uncapped: true, ttlMs: 20_000 })));
    const batch = a.acquire(on('k z', 'first', { waitMs: 60_000 }));
    await world.sleep(1_000);
    const single = await a.acquire(on('k', 'first'));
    await a.release(await granted(Promise.resolve(single)));
    expect(tokenOf(await batch)).toBeGreaterThan(tokenOf(single)!);
  }));

test('a hand-over to a waiter that a restore took out of the line leaves the key taken', () =>
  play({}, async (world, a, b, table) => {
    const hold = await granted(a.acquire(on('k', 'first')));
    const backup = new Map(table.items);
    const waiting = granted(a.acquire(on('k', 'second', { waitMs: 10_000 })));
    await world.sleep(500);
    table.restore(backup);
    await a.release(hold);
    await waiting;
    expect((await b.acquire(on('k', 'third'))).status).toBe('busy');
  }));

test('a holder that died days ago closes its key no longer, though TTL took its heartbeat', () =>
  play({ maxHoldMs: 0, minIntervalMs: 3_600_000 }, async (world, a, b, table) => {
    await attach(a, 'k', 'crashed');
    const left = new Map([...table.items].filter(([, { pk }]) => pk === 'lock#orders#k'));
    await a.shutDown(0);
    await world.sleep(2 * 86_400_000);
    table.restore(left);
    expect(await b.acquire(on('k', 'next'))).toMatchObject({
      grants: [{ unclean: { owner: 'crashed' } }],
    });
  }));

test("a reader repairs the key although its owner's waiting batch has an offer of it", () =>
  play({}, async (world, a, b) => {
    await granted(b.acquire(on('k', 'crashed', { ttlMs: 1_000 })));
    await granted(b.acquire(on('z', 'other', { ttlMs: 20_000 })));
    await world.sleep(5_000);
    void a.acquire(on('k z', 'reader', { waitMs: 3_000 }));
    await world.sleep(1_000);
    expect(await a.acquire(on('k', 'reader', { mode: 'shared' }))).toMatchObject({
      grants: [{ mode: 'exclusive', unclean: { owner: 'crashed' } }],
    });
  }));

test('the release of a nested hold that was cut off leaves the repeat of its outer hold alone', () =>
  play({}, async (_, a, b) => {
    const timed = await granted(a.acquire(on('k', 'first')));
    const request = on('k', 'first', { requestId: 'once' });
    const connection = new AbortController();
    await granted(a.hold(request, connection.signal, () => {}));
    const nested = await granted(a.hold(on('k', 'first'), connection.signal, () => {}));
    connection.abort(DISCONNECTED);
    await granted(a.hold(request, new AbortController().signal, () => {}));
    await a.release(nested);
    await a.release(timed);
    expect((await b.acquire(on('k', 'second'))).status).toBe('busy');
  }));

/** A hold of `db/k` whose stream broke, and the one that the repeat of its request got. */
async function grantedTwice(at: Locks) {
  const request = on('db/k', 'first', { requestId: 'once' });
  const connection = new AbortController();
  const former = await granted(at.hold(request, connection.signal, () => {}));
  connection.abort(DISCONNECTED);
  return [former, await granted(at.hold(request, new AbortController().signal, () => {}))];
}

test('the release of a former hold spares its repeat, though their root has the same token', () =>
  play({ hierarchical: true }, async (_, a, b) => {
    await attach(a, 'db/other', 'first');
    const [former, hold] = await grantedTwice(a);
    expect(await a.release(former)).toBe('lost');
    expect((await a.check({ hold })).held).toBe(true);
    await a.release(hold);
    await granted(b.acquire(on('db/k', 'second')));
  }));

test('the release of a former hold at another sidecar spares its repeat', () =>
  play({ hierarchical: true }, async (_, a, b) => {
    const [former, hold] = await grantedTwice(a);
    expect(await b.release(former)).toBe('lost');
    expect((await a.check({ hold })).held).toBe(true);
  }));

test("the revoke of a path leaves its owner's hold on the path above", () =>
  play({ hierarchical: true }, async (_, a, b) => {
    await attach(a, 'db', 'first');
    await attach(a, 'db/k', 'first');
    const [{ token }] = (await b.inspect('orders', 'db/k')).holders;
    expect(await b.revoke({ lock: 'orders', key: 'db/k', token })).toHaveLength(1);
    expect((await b.acquire(on('db', 'second'))).status).toBe('busy');
  }));

test("a revoked token does not come back with its owner's waiting batch", () =>
  play({}, async (world, a, b) => {
    const obstacle = await granted(b.acquire(on('z', 'other')));
    await granted(a.acquire(on('k', 'first')));
    const batch = a.acquire(on('k z', 'first', { waitMs: 10_000 }));
    await world.sleep(1_000);
    const [{ token }] = (await b.inspect('orders', 'k')).holders;
    await b.revoke({ lock: 'orders', key: 'k', token });
    await b.release(obstacle);
    expect(await batch).toMatchObject({ grants: [{ unclean: { token } }, {}] });
    expect((await b.check({ lock: 'orders', key: 'k', token })).held).toBe(false);
  }));

test('a requestId that makes a new hold stores the same value again', () =>
  play({}, async (_, a) => {
    const nightly = on('k', 'first', { requestId: 'nightly' });
    await a.release(await granted(a.acquire(nightly)), 'fresh');
    await a.release(await granted(a.acquire(on('k', 'second'))), 'stale');
    for (let n = 0; n < 16; n++) await a.release(await granted(a.acquire(on('k', 'second'))));
    expect(await a.release(await granted(a.acquire(nightly)), 'fresh')).toBe('released');
    expect((await a.inspect('orders', 'k')).value).toBe('fresh');
  }));

test('lockDelay lasts although a reader who stayed has upgraded and released', () =>
  play({ lockDelayMs: 60_000 }, async (world, a, b) => {
    // It reads first, so its upgrade gets a new token, whose release clears the unclean mark.
    const reading = await granted(a.acquire(on('k', 'first', { mode: 'shared' })));
    await granted(a.acquire(on('k', 'crashed', { mode: 'shared', ttlMs: 1_000 })));
    await world.sleep(5_000);
    const writing = await granted(a.acquire(on('k', 'first')));
    await a.release(writing);
    await a.release(reading);
    expect((await b.acquire(on('k', 'second'))).status).toBe('too-soon');
  }));

test('a batch is told of a crash under the token that it was offered', () =>
  play({}, async (world, a, b) => {
    const obstacle = await granted(b.acquire(on('z', 'second')));
    const batch = a.acquire(on('k z', 'first', { waitMs: 10_000 }));
    await world.sleep(500);
    const connection = new AbortController();
    await granted(a.hold(on('k', 'first'), connection.signal, () => {}));
    connection.abort(DISCONNECTED);
    await world.sleep(500);
    await b.release(obstacle);
    expect(await batch).toMatchObject({ grants: [{ unclean: { owner: 'first' } }, { key: 'z' }] });
  }));

test.each(['timed', 'attached'])('an unused nested hold does not hide a crash: %s', (kind) =>
  play({ lockDelayMs: 60_000 }, async (world, a, b) => {
    const connection = new AbortController();
    if (kind === 'timed') await granted(a.acquire(on('k', 'first', { ttlMs: 1_000 })));
    else await granted(a.hold(on('k', 'first'), connection.signal, () => {}));
    const nested = await attach(a, 'k', 'first');
    connection.abort(DISCONNECTED);
    await world.sleep(5_000);
    await a.release(nested, undefined, { unused: true });
    expect((await b.inspect('orders', 'k')).unclean?.owner).toBe('first');
    expect((await b.acquire(on('k', 'second'))).status).toBe('too-soon');
  }),
);

test('a hold that lapsed before its grant on a busy key is granted once the key is quiet', () =>
  play({}, async (world, a, _, __, sidecars) => {
    const far = await sidecars.start(100);
    const read = (owner: string) => on('k', owner, { mode: 'shared', ttlMs: 1_000 });
    const acquiring = far.service.acquire(read('frozen'));
    await world.sleep(10);
    far.process.pause(5_000);
    await world.sleep(4_000);
    for (const until = world.now + 3_000; world.now < until;) {
      await a.release(await granted(a.acquire(read('near'))));
    }
    await granted(acquiring);
  }));

test('a line that is full of dead waiters takes live ones', () =>
  play({}, async (world, a, b, table, sidecars) => {
    const hold = await granted(a.acquire(on('k', 'first')));
    const doomed = await Promise.all([20, 30, 40, 50].map((ms) => sidecars.start(ms)));
    for (let n = 0; n < 2_200; n++) {
      const waiting = doomed[n % 4].service.acquire(on('k', `waiter ${n}`, { waitMs: 600_000 }));
      waiting.catch(() => {});
    }
    await world.sleep(10_000);
    for (const { process } of doomed) process.kill();
    const tickets = [...table.items.values()].filter(({ pk }) => pk === 'line#orders#k');
    expect(tickets.length).toBeGreaterThan(1_900);
    await world.sleep(15_000);
    await a.release(hold);
    const live = Array.from({ length: 50 }, async (_, n) =>
      b.release(await granted(b.acquire(on('k', `live ${n}`, { waitMs: 20_000 })))),
    );
    expect(new Set(await Promise.all(live))).toEqual(new Set(['released']));
  }));

test('a reader that waits to repair a path can be part of a deadlock', () =>
  play({ hierarchical: true }, async (world, a, b) => {
    await granted(a.acquire(on('db', 'crashed', { ttlMs: 1_000 })));
    await world.sleep(5_000);
    await granted(a.acquire(on('db/users', 'first', { mode: 'shared' })));
    await granted(b.acquire(on('files', 'second')));
    const repair = b.acquire(on('db', 'second', { mode: 'shared', waitMs: 10_000 }));
    await world.sleep(500);
    const closing = await a.acquire(on('files', 'first', { waitMs: 10_000 }));
    expect([closing.status, (await repair).status]).toContain('deadlock');
  }));
