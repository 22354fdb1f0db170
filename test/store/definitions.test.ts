import { createCatalog, type PollingCatalog } from '../../core/definitions/catalog.ts';
import { toDefinition } from '../../core/manifests/resource.ts';
import {
  definitionKey,
  readDefinition,
  REVISION_KEY,
  removeDefinition,
  saveDefinitions,
} from '../../core/definitions/stored.ts';
import { eventually } from '../rig/eventually.ts';
import { runtime, useStore } from './fixture.ts';

const { proxy, createStore } = await useStore();
const lock = (name: string, spec = {}) => toDefinition('Lock', name, spec);
const counter = (name: string, spec = {}) => toDefinition('Counter', name, spec);

const catalogs: PollingCatalog[] = [];
afterEach(() => catalogs.splice(0).forEach((catalog) => catalog.close()));

/** A new store. Its catalog's polls wait until the test calls `poll`. */
async function setUp(name?: string) {
  const { locks: table, storeClock, name: store } = await createStore(name);
  const polls: { delayMs: number; call: () => void }[] = [];
  const after = (delayMs: number, call: () => void) => {
    if (delayMs < 1000) return runtime.clock.after(delayMs, call);
    polls.push({ delayMs, call });
    return () => {};
  };
  const pollIsDue = () => eventually(() => polls.length > 0);
  return {
    table,
    definitions: { runtime, table },
    async watch() {
      const clock = { now: runtime.clock.now, after };
      const catalog = createCatalog({ runtime: { ...runtime, clock }, table, storeClock, store });
      catalogs.push(catalog);
      await pollIsDue();
      proxy.resetCounts();
      return catalog;
    },
    async poll() {
      const due = polls.shift();
      expect(due?.delayMs).toBeLessThanOrEqual(2500);
      due?.call();
      await pollIsDue();
    },
  };
}

describe('saving', () => {
  test('writes only what differs, whatever the order of a map', async () => {
    const { definitions } = await setUp();
    const first = [lock('a'), counter('a', { overrides: { x: 1, y: 2 } })];
    expect(await saveDefinitions(definitions, first)).toEqual(['created', 'created']);
    proxy.resetCounts();
    const same = [lock('a', { ttl: '0.5m' }), counter('a', { overrides: { y: 2, x: 1 } })];
    expect(await saveDefinitions(definitions, same)).toEqual(['unchanged', 'unchanged']);
    expect(proxy.count({ write: true })).toBe(0);
    expect(await saveDefinitions(definitions, [lock('a', { permits: 2 })])).toEqual(['changed']);
  });

  test('keeps any key of a map', async () => {
    const { definitions } = await setUp();
    const saved = counter('c', JSON.parse('{"overrides": {"__proto__": 1, "a#\\"b": 2}}'));
    await saveDefinitions(definitions, [saved]);
    const stored = await readDefinition(definitions, saved);
    expect(stored?.definition).toEqual(saved);
    expect(stored?.definition).toHaveProperty('overrides.size', 2);
  });

  test.each([
    [lock('x', { hierarchical: true }), 'Lock "x": spec.hierarchical: cannot change from false'],
    [counter('x', { type: 'Tally' }), 'Counter "x": spec.type: cannot change from Quota'],
  ])('saves nothing when an immutable field would change', async (changed, message) => {
    const { definitions } = await setUp();
    await saveDefinitions(definitions, [lock('x'), counter('x')]);
    await expect(saveDefinitions(definitions, [lock('new'), changed])).rejects.toThrow(message);
    expect(await readDefinition(definitions, lock('new'))).toBeUndefined();
  });

  test('of two writers who race with different types, the later one is refused', async () => {
    const { definitions } = await setUp();
    const held = proxy.inject({ kind: 'delay', on: { write: true }, times: 1 });
    const later = saveDefinitions(definitions, [counter('c', { type: 'Tally' })]).catch(String);
    await held.struck;
    await saveDefinitions(definitions, [counter('c', { type: 'Sequence' })]);
    await held.clear();
    expect(await later).toContain('cannot change from Sequence');
  });

  test('takes more than one transaction holds, through a lost reply', async () => {
    const { definitions, watch } = await setUp();
    const many = Array.from({ length: 120 }, (_, n) => lock(`lock-${n}`));
    proxy.inject({ kind: 'lose-reply', on: { write: true }, times: 1 });
    expect(await saveDefinitions(definitions, many)).toEqual(many.map(() => 'created'));
    const catalog = await watch();
    expect(catalog.names('Lock')).toHaveLength(120);
    await expect(catalog.lock('other')).rejects.toThrow(/ and 100 more\)$/);
  });

  test("a source removes its own definition, and not another's", async () => {
    const { definitions } = await setUp();
    await saveDefinitions(definitions, [lock('a')], { source: 'east' });
    expect(await removeDefinition(definitions, lock('a'), 'west')).toBe(false);
    expect(await removeDefinition(definitions, lock('a'), 'east')).toBe(true);
    expect(await readDefinition(definitions, lock('a'))).toBeUndefined();
  });
});

describe('the catalog', () => {
  test('costs one read a poll while nothing changes, and follows changes', async () => {
    const { definitions, watch, poll } = await setUp();
    await saveDefinitions(definitions, [counter('seats', { limit: 1 }), lock('old')]);
    const catalog = await watch();
    await poll();
    expect((await catalog.counter('seats')).limit).toBe(1);
    expect(proxy.requests().map(({ operation }) => operation)).toEqual(['GetItem']);

    await saveDefinitions(definitions, [counter('seats', { limit: 2 })]);
    await poll();
    expect((await catalog.counter('seats')).limit).toBe(2);
    await removeDefinition(definitions, lock('old'));
    await poll();
    await expect(catalog.lock('old')).rejects.toThrow('(declared: none)');
  });

  test('takes small changes from the polled item alone, and large ones from the definitions', async () => {
    const { definitions, watch, poll } = await setUp();
    const tenants = (limit) =>
      Object.fromEntries(Array.from({ length: 500 }, (_, n) => [`t${n}`, limit]));
    await saveDefinitions(definitions, [counter('seats', { overrides: tenants(1) }), lock('old')]);
    const catalog = await watch();
    const operationsOfPoll = async () => {
      proxy.resetCounts();
      await poll();
      return proxy.requests().map(({ operation }) => operation);
    };

    const small = counter('seats', { limit: 5, overrides: { ...tenants(1), t0: 2, z: 3 } });
    await Promise.all(
      [small, lock('a'), lock('b')].map((each) => saveDefinitions(definitions, [each])),
    );
    await removeDefinition(definitions, lock('old'));
    expect(await operationsOfPoll()).toEqual(['GetItem']);
    expect(await catalog.counter('seats')).toEqual(small);
    expect(catalog.names('Lock')).toEqual(['a', 'b']);

    const large = counter('seats', { overrides: tenants(2) });
    await saveDefinitions(definitions, [large]);
    expect(await operationsOfPoll()).toEqual(['GetItem', 'GetItem', 'Query']);
    expect(await catalog.counter('seats')).toEqual(large);
  });

  test('follows a writer that leaves no history, between two that do', async () => {
    const { definitions, table, watch, poll } = await setUp();
    await saveDefinitions(definitions, [lock('a'), lock('b')]);
    const catalog = await watch();
    await saveDefinitions(definitions, [lock('a', { permits: 2 })]);
    await table.transact([
      { op: 'delete', key: definitionKey(lock('b')) },
      { op: 'put', key: REVISION_KEY, item: { v: 1, revision: 'released' } },
    ]);
    await saveDefinitions(definitions, [lock('c')]);
    await poll();
    expect(catalog.names('Lock')).toEqual(['a', 'c']);
    expect((await catalog.lock('a')).permits).toBe(2);
  });

  test('goes on after a definition was changed and removed while it read them all', async () => {
    const { definitions, table, watch, poll } = await setUp();
    await saveDefinitions(definitions, [counter('seats', { overrides: { acme: 1 } })]);
    const query = table.query.bind(table);
    table.query = async (request) => {
      table.query = query;
      await saveDefinitions(definitions, [counter('seats', { overrides: { acme: 2 } })]);
      await removeDefinition(definitions, counter('seats'));
      return query(request);
    };
    const catalog = await watch();
    await saveDefinitions(definitions, [lock('orders')]);
    await poll();
    expect(catalog.failure).toBeUndefined();
    expect([catalog.names('Lock'), catalog.names('Counter')]).toEqual([['orders'], []]);
  });

  test('a throttled poll is no failure once there are definitions to serve', async () => {
    const { definitions, watch, poll } = await setUp();
    await saveDefinitions(definitions, [lock('orders')]);
    const catalog = await watch();
    const busy = proxy.inject({ kind: 'error', type: 'ProvisionedThroughputExceededException' });
    await poll();
    expect(busy.hits).toHaveLength(1);
    expect(catalog.failure).toBeUndefined();
    await busy.clear();
  });

  test('finds a name saved a moment ago, also while an older read is under way', async () => {
    const { definitions, watch, poll } = await setUp();
    const catalog = await watch();
    const stale = proxy.inject({ kind: 'delay-reply', on: { operation: 'GetItem' }, times: 1 });
    const polled = poll();
    await eventually(() => stale.hits[0]?.status === 200);
    await saveDefinitions(definitions, [lock('new')]);
    const found = catalog.lock('new');
    await stale.clear();
    expect(await found).toEqual(lock('new'));
    await polled;
  });

  test('looks anew for each name that it lacks, however long after the last look', async () => {
    const { definitions, watch } = await setUp();
    const catalog = await watch();
    for (const name of ['first', 'second']) {
      await saveDefinitions(definitions, [lock(name)]);
      expect(await catalog.lock(name)).toEqual(lock(name));
    }
  });

  test('lists what is declared, and a flood of unknown names shares its reads', async () => {
    const { definitions, watch } = await setUp('shop');
    await saveDefinitions(definitions, [lock('orders'), lock('invoices'), counter('order')]);
    const catalog = await watch();
    const asked = Array.from({ length: 200 }, () => catalog.lock('order').catch((error) => error));
    expect((await Promise.all(asked)).at(-1)).toMatchObject({
      code: 'not_found',
      message: 'Lock "order" is not declared in store "shop" (declared: invoices, orders)',
    });
    expect(proxy.count()).toBe(1);
    await expect(catalog.lock('')).rejects.toMatchObject({ code: 'invalid_argument' });
  });

  test('serves what it has through an outage, and does not call the rest undeclared', async () => {
    const { definitions, watch, poll } = await setUp();
    await saveDefinitions(definitions, [lock('orders')]);
    const catalog = await watch();
    const outage = proxy.inject({ kind: 'error', type: 'AccessDeniedException' });
    await poll();
    expect(catalog.failure).toMatchObject({ fault: 'denied' });
    expect(await catalog.lock('orders')).toEqual(lock('orders'));
    await expect(catalog.lock('other')).rejects.toMatchObject({ code: 'permission_denied' });
    await outage.clear();
    await poll();
    expect(catalog.failure).toBeUndefined();
  });

  test('refuses a definition of a newer format, and serves the others', async () => {
    const { definitions, table, watch } = await setUp();
    await saveDefinitions(definitions, [lock('orders')]);
    await table.write({ op: 'put', key: definitionKey(lock('newer')), item: { v: 3 } });
    const catalog = await watch();
    await expect(catalog.lock('newer')).rejects.toThrow('has format 3');
    await expect(saveDefinitions(definitions, [lock('newer')])).rejects.toThrow('has format 3');
    expect(await catalog.lock('orders')).toEqual(lock('orders'));
  });
});
