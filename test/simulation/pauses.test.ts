// What one hold's release may do to a pause that another hold began, scripted on virtual time.
import { DISCONNECTED } from '../../core/locks/api.ts';
import { attach, granted, on, play } from './locks/scripts.ts';

test("closedFor does not end the lockDelay of another reader's crash", () =>
  play({ lockDelayMs: 60_000 }, async (world, a, b) => {
    await granted(a.acquire(on('k', 'crashed', { mode: 'shared', ttlMs: 1_000 })));
    const reading = await granted(a.acquire(on('k', 'first', { mode: 'shared' })));
    await world.sleep(5_000);
    const writing = await granted(a.acquire(on('k', 'first')));
    await a.release(reading);
    await a.release(writing, undefined, { closedForMs: 0 });
    expect((await b.acquire(on('k', 'second'))).status).toBe('too-soon');
  }));

test('a nested hold that expired unused does not end the lockDelay of its crashed outer hold', () =>
  play({ lockDelayMs: 60_000 }, async (world, a, b) => {
    await granted(a.acquire(on('k', 'first', { ttlMs: 1_000 })));
    const nested = await granted(b.acquire(on('k', 'first', { ttlMs: 1_000 })));
    await world.sleep(5_000);
    expect(await b.release(nested, undefined, { unused: true })).toBe('expired');
    expect((await b.acquire(on('k', 'second'))).status).toBe('too-soon');
  }));

test('a nested hold that is released unused at another sidecar does not undo the work before it', () =>
  play({ minIntervalMs: 60_000 }, async (_, a, b) => {
    const outer = await attach(a, 'k', 'first');
    const nested = await attach(a, 'k', 'first');
    await a.release(outer);
    expect(await b.release(nested, undefined, { unused: true })).toBe('released');
    expect((await b.acquire(on('k', 'second'))).status).toBe('too-soon');
  }));

describe.each([
  ['minInterval', { minIntervalMs: 60_000 }, {}],
  ['closedFor', {}, { closedForMs: 60_000 }],
])('the %s of an outer hold', (_, spec, closing) => {
  test.each(['before', 'after'])('that ended %s a nested one expired unused stands', (when) =>
    play(spec, async (world, a, b) => {
      const mode = when === 'before' ? 'exclusive' : 'shared';
      const outer = await granted(a.acquire(on('k', 'first', { mode })));
      const nested = await granted(b.acquire(on('k', 'first', { ttlMs: 1_000 })));
      if (when === 'after') await world.sleep(5_000);
      await a.release(outer, undefined, closing);
      await world.sleep(5_000);
      expect(await b.release(nested, undefined, { unused: true })).toBe('expired');
      expect((await b.inspect('orders', 'k')).closedForMs).toBeGreaterThan(50_000);
    }),
  );

  test('stands when a nested one is cut off and granted again', () =>
    play(spec, async (world, a, b) => {
      const outer = await granted(a.acquire(on('k', 'first')));
      const request = on('k', 'first', { requestId: 'once' });
      const connection = new AbortController();
      await granted(b.hold(request, connection.signal, () => {}));
      await a.release(outer, undefined, closing);
      connection.abort(DISCONNECTED);
      await world.sleep(1_000);
      const repeat = await granted(b.hold(request, new AbortController().signal, () => {}));
      await b.release(repeat, undefined, { unused: true });
      expect((await b.acquire(on('k', 'second'))).status).toBe('too-soon');
    }));
});

test.each([
  ['another reader', on('k', 'crashed', { mode: 'shared', ttlMs: 1_000 })],
  ['its outer hold', on('k', 'first', { ttlMs: 1_000 })],
])('a hold that is cut off and granted again leaves the lockDelay of %s', (_, crashing) =>
  play({ lockDelayMs: 60_000 }, async (world, a, b) => {
    await granted(a.acquire(crashing));
    const reading = await granted(a.acquire(on('k', 'first', { mode: 'shared' })));
    await world.sleep(crashing.owner === 'first' ? 0 : 5_000);
    const request = on('k', 'first', { requestId: 'once' });
    const connection = new AbortController();
    await granted(a.hold(request, connection.signal, () => {}));
    await world.sleep(5_000);
    connection.abort(DISCONNECTED);
    const repeat = await granted(a.hold(request, new AbortController().signal, () => {}));
    await a.release(repeat, undefined, { unused: true });
    await a.release(reading, undefined, { unused: true });
    expect((await b.acquire(on('k', 'second'))).status).toBe('too-soon');
  }),
);

test("an upgrade that expired unused leaves the lockDelay of another reader's crash", () =>
  play({ lockDelayMs: 60_000 }, async (world, a, b) => {
    await granted(a.acquire(on('k', 'crashed', { mode: 'shared', ttlMs: 1_000 })));
    const reading = await granted(a.acquire(on('k', 'first', { mode: 'shared' })));
    await world.sleep(5_000);
    const writing = await granted(a.acquire(on('k', 'first', { ttlMs: 1_000 })));
    await a.release(reading);
    await world.sleep(5_000);
    expect(await a.release(writing, undefined, { unused: true })).toBe('expired');
    expect((await b.acquire(on('k', 'second'))).status).toBe('too-soon');
  }));

test('an unused nested hold does not hide a crash on a semaphore that has granted since', () =>
  play({ permits: 3, lockDelayMs: 60_000 }, async (world, a, b) => {
    await granted(a.acquire(on('k', 'first', { ttlMs: 1_000 })));
    const nested = await granted(a.acquire(on('k', 'first')));
    await world.sleep(5_000);
    await granted(b.acquire(on('k', 'second')));
    await a.release(nested, undefined, { unused: true });
    expect((await b.inspect('orders', 'k')).unclean?.owner).toBe('first');
    expect((await b.acquire(on('k', 'third'))).status).toBe('too-soon');
  }));

test.each([
  ['minInterval', { minIntervalMs: 60_000 }, 'granted'],
  ['lockDelay', { lockDelayMs: 60_000 }, 'too-soon'],
])(
  'of the pauses of a path, only lockDelay reaches below it, and none above: %s',
  (_, spec, below) =>
    play({ ...spec, hierarchical: true }, async (world, a, b) => {
      await granted(a.acquire(on('db/users', 'crashed', { ttlMs: 1_000 })));
      await world.sleep(5_000);
      await b.release(await granted(b.acquire(on('db', 'second'))));
      expect((await b.acquire(on('db/users/7', 'second'))).status).toBe(below);
    }),
);

describe.each([
  ['timed', (at) => granted(at.acquire(on('k', 'first')))],
  ['attached', (at) => attach(at, 'k', 'first')],
])("of an ownership's two %s holds", (_, take) => {
  test.each([
    ['nested', 'first', 'too-soon'],
    ['outer', 'first', 'too-soon'],
    ['nested', 'last', 'granted'],
    ['outer', 'last', 'granted'],
  ])('the %s one gives closedFor 0s and ends %s: the next owner is %s', (which, when, status) =>
    play({ minIntervalMs: 60_000 }, async (_, a, b) => {
      const holds = [await take(a), await take(a)];
      const [failed, other] = which === 'outer' ? holds : holds.toReversed();
      if (when === 'last') await a.release(other);
      await a.release(failed, undefined, { closedForMs: 0 });
      if (when === 'first') await a.release(other);
      expect((await b.acquire(on('k', 'second'))).status).toBe(status);
    }),
  );
});
