// One requestId that names a second hold, scripted on virtual time.
import { DISCONNECTED } from '../../core/locks/api.ts';
import { attach, granted, on, play } from './locks/scripts.ts';

test('the release of a nested hold that was granted twice ends it, and not its outer hold', () =>
  play({}, async (_, a, b) => {
    const outer = await attach(a, 'k', 'first');
    const request = on('k', 'first', { requestId: 'once' });
    const connection = new AbortController();
    const former = await granted(a.hold(request, connection.signal, () => {}));
    connection.abort(DISCONNECTED);
    const repeat = await granted(a.hold(request, new AbortController().signal, () => {}));
    expect(await a.release(former)).toBe('released');
    expect((await b.check({ hold: outer })).held).toBe(true);
    expect((await b.check({ hold: repeat })).held).toBe(false);
    expect(await a.release(outer)).toBe('released');
    await granted(b.acquire(on('k', 'second')));
  }));

describe('a requestId that comes round again with the value that it left', () => {
  const nightly = on('k', 'first', { requestId: 'nightly', ttlMs: 1_000 });
  const forgotten: typeof play = (spec, script) =>
    play(spec, async (world, a, ...rest) => {
      await a.release(await granted(a.acquire(nightly)), 'done');
      for (let n = 0; n < 17; n++) await a.release(await granted(a.acquire(on('k', 'second'))));
      await script(world, a, ...rest);
    });

  test('is told that somebody came between', () =>
    forgotten({}, async (_, a, b) => {
      const hold = await granted(a.acquire(nightly));
      await granted(b.acquire(on('k', 'second', { waitMs: 10_000 })));
      expect(await a.release(hold, 'done')).toBe('lost');
    }));

  test('raises the version, once', () =>
    forgotten({}, async (_, a, b) => {
      const hold = await granted(a.acquire(nightly));
      expect(await a.release(hold, 'done')).toBe('released');
      expect(await b.release(hold, 'done')).toBe('released');
      expect((await b.inspect('orders', 'k')).version).toBe(2);
    }));
});

test('a requestId that comes round again under one token stores the same value again', () =>
  play({}, async (_, a) => {
    await granted(a.acquire(on('k', 'first')));
    const nightly = on('k', 'first', { requestId: 'nightly' });
    await a.release(await granted(a.acquire(nightly)), 'fresh');
    await a.release(await granted(a.acquire(on('k', 'first'))), 'stale');
    for (let n = 0; n < 16; n++) await a.release(await granted(a.acquire(on('k', 'first'))));
    expect(await a.release(await granted(a.acquire(nightly)), 'fresh')).toBe('released');
    expect((await a.inspect('orders', 'k')).value).toBe('fresh');
  }));

test.each([
  { permits: 1, value: undefined },
  { permits: 1, value: 'done' },
  { permits: 16, value: undefined },
])('a key remembers its last 16 releases after a new sidecar has used it: %j', (row) =>
  play({ permits: row.permits }, async (world, a, b, _, sidecars) => {
    // In its first second, a sidecar's upper bound on the store's time is up to a second high.
    for (const { service, connection } of sidecars.members) {
      connection.storeClock.now = () => {
        const earliest = Math.floor(world.epochMs + world.now);
        return { earliest, latest: earliest + (service === a ? 1_000 : 1) };
      };
    }
    const early = Array.from({ length: row.permits }, (_, n) => a.acquire(on('k', `early-${n}`)));
    await Promise.all((await Promise.all(early.map(granted))).map((hold) => a.release(hold)));

    const jobs = Array.from({ length: 24 }, (_, n) => on('k', 'late', { requestId: `job-${n}` }));
    for (const job of jobs) await b.release(await granted(b.acquire(job)), row.value);
    for (const job of jobs.slice(-16)) expect((await b.acquire(job)).status).toBe('lost');
  }),
);
