// The order in which a driver serves its operations, counted in requests to a real store.
import { LOCK_DEFAULTS } from '../../core/definitions/types.ts';
import { StoreError } from '../../core/errors.ts';
import { claimKey } from '../../core/locks/keys/claim-operations.ts';
import { DriverPool } from '../../core/locks/keys/driver-pool.ts';
import { releaseHold, renewHold } from '../../core/locks/keys/hold-operations.ts';
import { SessionCache } from '../../core/locks/sessions/session-cache.ts';
import { nodeRuntime, SILENT } from '../../store/node-runtime.ts';
import { manifest, startStack } from '../rig/stack.ts';
import { newKey } from './lock-rig.ts';

let stack;
beforeAll(async () => {
  stack = await startStack({ manifests: manifest('Lock', 'orders') });
  await stack.direct.syncClock();
});
afterAll(() => stack.close());

/** A driver whose key is held by `holder`. */
async function heldKey() {
  const { locks, storeClock } = stack.direct;
  const key = newKey();
  const requests = { count: 0, onEach: () => {} };
  const counted = (method) => (input) => {
    requests.count++;
    requests.onEach();
    return locks[method](input);
  };
  const table = { get: counted('get'), write: counted('write') };
  const runtime = nodeRuntime(SILENT);
  const ports = { runtime, catalog: {}, storeClock, table, shortLine: 200 };
  const driver = new DriverPool(ports, new SessionCache(ports)).at(
    { ...LOCK_DEFAULTS, name: 'orders' },
    key,
  );
  const terms = { by: 'call', mode: 'exclusive', ttlMs: 600_000, permits: 1, capacity: 1 };
  const claim = (id: string, waitMs = 0) =>
    driver.run(claimKey({ key, waitMs, outer: [], terms: { ...terms, id, owner: id } }));
  const token = (await claim('holder')).claim.number;
  requests.count = 0;
  return { driver, claim, token, requests, clock: runtime.clock };
}

it('renews a hold ahead of the callers that are still joining its line', async () => {
  const { driver, claim, token, requests } = await heldKey();
  const joins = Array.from({ length: 200 }, (_, at) => claim(`waiter-${at}`, 600_000));
  expect(await driver.run(renewHold('holder', token, 900_000))).toBeDefined();
  expect(requests.count).toBeLessThanOrEqual(3);
  const places = (await Promise.all(joins)).map(({ place }) => place);
  expect(places).toEqual(places.toSorted((x, y) => x - y));
});

it('lets waiters that come right after a hand-over share the write of its release', async () => {
  const { driver, claim, token, requests, clock } = await heldKey();
  await claim('next', 600_000);
  requests.count = 0;
  const now = clock.now();
  clock.now = () => now;
  driver.handedOver();
  const joining = claim('last', 600_000);
  expect(requests.count).toBe(0);
  expect(await driver.run(releaseHold({ id: 'holder', token, then: 'end' }))).toBe('released');
  expect((await joining).status).toBe('queued');
  expect(requests.count).toBe(1);
  expect(driver.state.claims.get('next').stage).toBe('held');
});

it('puts such a waiter in line even if no release comes', async () => {
  const { driver, claim } = await heldKey();
  driver.handedOver();
  expect((await claim('next', 600_000)).status).toBe('queued');
  expect(driver.state.claims.get('next').stage).toBe('waiting');
});

it('answers a try after its own request, while others keep arriving', async () => {
  const { claim, requests } = await heldKey();
  const others = [];
  requests.onEach = () => others.length < 40 && others.push(claim(`other-${others.length}`));
  expect((await claim('first')).status).toBe('busy');
  expect(requests.count).toBeLessThanOrEqual(2);
  requests.onEach = () => {};
  await Promise.all(others);
});

it('does not fail a call for one fault, however long it had to queue before it', async () => {
  const { driver, token, requests, clock } = await heldKey();
  requests.onEach = () => {
    requests.onEach = () => {};
    clock.now = () => performance.now() + 60_000;
    throw new StoreError('throttled', 'once');
  };
  expect(await driver.run(renewHold('holder', token, 900_000))).toBeDefined();
});
