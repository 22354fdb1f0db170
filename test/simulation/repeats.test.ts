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
