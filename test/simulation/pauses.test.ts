// What one hold's release may do to a pause that another hold began, scripted on virtual time.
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
