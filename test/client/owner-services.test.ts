// The owner and its hold on their way through services that pass them on in different ways.
import { afterAll, beforeAll, describe, expect, test } from '@jest/globals';
import { ownerHeaders, withOwnerFrom, type Tallylock } from '../../client/index.ts';
import { ROOT, startNode, whenReady, type Server } from '../rig/processes.ts';
import { manifest } from '../rig/stack.ts';
import { failure, useSidecar } from './fixture.ts';
import type { Errand } from './service.ts';

const f = useSidecar([manifest('Lock', 'orders'), manifest('Lock', 'stock')]);

const WAYS = ['headers', 'tracing', 'headers tracing'];
const services = new Map<string, Server>();
let next: Tallylock;

beforeAll(async () => {
  const other = await f.stack.startSidecar();
  next = f.connect({ address: other.address });
  const start = async (ways: string, index: number) => {
    const { address } = index % 2 ? other : f.sidecar;
    const service = startNode([`${ROOT}test/client/service.ts`, address, ...ways.split(' ')]);
    services.set(ways, await whenReady(service));
  };
  await Promise.all(WAYS.map(start));
});

afterAll(() => Promise.all([...services.values()].map((service) => service.stop('SIGKILL'))));

const url = (ways: string) => `http://127.0.0.1:${services.get(ways).ports.http}`;

async function send(ways: string, errand: Errand, headers = {}): Promise<unknown[]> {
  return (await fetch(url(ways), { method: 'POST', headers, body: JSON.stringify(errand) })).json();
}

describe.each(WAYS)('from a service with %s', (first) => {
  test.each(WAYS)('a request and a timer job re-enter in one with %s, and back', async (second) => {
    for (const fromTimer of [false, true]) {
      const route = [url(second), url(first)];
      const tokens = await send(first, { key: `${first}/${second}`, route, fromTimer });
      expect(tokens).toEqual([expect.any(Number), tokens[0], tokens[0]]);
    }
  });

  test('a request that names nobody does not get in', async () => {
    await using _held = await f.tallylock.lock('orders', `held/${first}`);
    expect(await send(first, { key: `held/${first}`, route: [] })).toEqual(['busy']);
  });
});

describe.each([
  ['an attached', (key: string) => f.tallylock.lock('orders', key)],
  ['a timed', (key: string) => f.tallylock.locks.acquire('orders', key)],
])("when the caller's hold is %s one", (kind, take) => {
  const serve = (headers, lock: string, key: string) =>
    withOwnerFrom(headers, () => next.withLock(lock, key, (hold) => hold.fencingToken));

  test('and was lost, the next service is told, and takes nothing', async () => {
    const key = `lost/${kind}`;
    const hold = await take(key);
    const headers = hold.run(ownerHeaders);
    expect(await serve(headers, 'orders', key)).toBe(hold.fencingToken);
    await f.tallylock.locks.revoke({ lock: 'orders', key, fencingToken: hold.fencingToken });
    for (const lock of ['orders', 'stock']) {
      expect(await failure(serve(headers, lock, key))).toMatchObject({ reason: 'outer' });
      expect(await next.locks.inspect(lock, key)).toMatchObject({ holders: [] });
    }
    // The caller's own release, after the loss, does not make it a hold that was simply released.
    expect(await hold.release()).toBe('lost');
    expect(await send('headers tracing', { key, route: [] }, headers)).toEqual(['lost']);
  });

  test('and was lost around another that lasts, no call gets its key anew', async () => {
    const key = `around/${kind}`;
    const hold = await take(key);
    const inner = async () => {
      await f.tallylock.locks.revoke({ lock: 'orders', key, fencingToken: hold.fencingToken });
      await failure(hold.publish('makes the loss known'));
      expect(await failure(serve(ownerHeaders(), 'orders', key))).toMatchObject({
        reason: 'outer',
      });
      expect(await failure(f.tallylock.lock('orders', key))).toBe(hold.loss);
    };
    await hold.run(() => f.tallylock.withLock('stock', key, inner));
  });

  test('and was simply released, the next service takes the key anew', async () => {
    const key = `released/${kind}`;
    const hold = await take(key);
    const headers = hold.run(ownerHeaders);
    await hold.release();
    expect(await serve(headers, 'orders', key)).toBeGreaterThan(hold.fencingToken);
  });

  test('it travels on through a service that takes no lock', async () => {
    await using hold = await take(`through/${kind}`);
    const passed = withOwnerFrom(hold.run(ownerHeaders), ownerHeaders);
    expect(passed).toMatchObject({ 'tallylock-owner': hold.owner, 'tallylock-hold': hold.id });
  });
});
