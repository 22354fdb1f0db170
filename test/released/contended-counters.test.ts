// Sidecars of both versions fill the same keys, while either count function runs, or both.
import { afterAll, beforeAll, describe, expect, test } from '@jest/globals';
import type { CounterCalls } from '../../client/index.ts';
import { eventually } from '../rig/eventually.ts';
import type { Running } from '../rig/processes.ts';
import { manifest } from '../rig/stack.ts';
import { call } from '../sidecar/http-calls.ts';
import { collect, times, useMixedStore, type Pod } from './mixed-store.ts';
import { CURRENT, RELEASED, VERSIONS } from './versions.ts';

const LIMIT = 12;
const QUOTAS = ['hybrid', 'strict'];

const f = useMixedStore([
  manifest('Counter', 'hybrid', { limit: LIMIT }),
  manifest('Counter', 'strict', { limit: LIMIT, enforcement: 'Strict' }),
  manifest('Counter', 'votes', { type: 'Tally' }),
  manifest('Counter', 'tickets', { type: 'Sequence' }),
]);

let pods: Pod[];
let sidecars: CounterCalls[];
const via = (caller: number) => sidecars[caller % sidecars.length];

beforeAll(async () => {
  pods = await times(4, (n) => f.startSidecar(n % 2 === 0 ? RELEASED : CURRENT));
  sidecars = pods.map(({ app }) => app.counters);
});

/** Both versions list exactly these entries, and both counts come to their number. */
async function expectSettled(quota: string, key: string, ids: readonly string[]) {
  for (const counters of sidecars.slice(0, 2)) {
    await eventually(async () => {
      const entries = await collect(counters.list(quota, key));
      expect(entries.map(({ id }) => id)).toEqual([...ids].sort());
      const counts = { bestEffort: ids.length, eventual: ids.length };
      expect(await counters.get(quota, key)).toMatchObject(counts);
    });
  }
}

describe.each([
  { key: 'released', functions: [RELEASED] },
  { key: 'current', functions: [CURRENT] },
  { key: 'both', functions: VERSIONS },
])('counted by $key', ({ key, functions }) => {
  let running: Running[];
  beforeAll(async () => {
    running = await Promise.all(functions.map(f.startCountFunction));
  });
  afterAll(() => Promise.all(running.map((one) => one.stop('SIGKILL'))));

  /** The ids that were admitted, of `count` that are sent at once. */
  async function burst(quota: string, prefix: string, count: number, ttlMs?: number) {
    const admitted = await times(count, async (n) => {
      const id = `${prefix}-${n}`;
      return (await via(n).add(quota, key, id, { ttlMs })).admitted ? [id] : [];
    });
    return admitted.flat();
  }

  test.each(QUOTAS)(
    'a %s quota fills to its limit, empties and fills again',
    async (quota) => {
      const first = await burst(quota, 'first', 3 * LIMIT);
      expect(first).toHaveLength(LIMIT);

      // Each id is removed through both versions at once, while new ones ask for the room.
      const [leaving, staying] = [first.slice(0, 8), first.slice(8)];
      const [removals, racing] = await Promise.all([
        times(8, (n) => times(2, (side) => via(n + side).remove(quota, key, leaving[n]))),
        burst(quota, 'racing', 4),
      ]);
      expect(removals.map((pair) => pair.sort())).toEqual(leaving.map(() => [false, true]));
      await expectSettled(quota, key, [...staying, ...racing]);

      const reserved = await burst(quota, 'reserved', LIMIT, 600_000);
      expect(staying.length + racing.length + reserved.length).toBe(LIMIT);
      const otherSide = (id: string) => via(Number(id.split('-')[1]) + 1);
      const [dropped, ...kept] = reserved;
      for (const id of kept) expect(await otherSide(id).confirm(quota, key, id)).toBe(true);
      const reservationOnly = true;
      expect(await otherSide(dropped).remove(quota, key, dropped, { reservationOnly })).toBe(true);

      // One id, through every sidecar at once, takes the last room once.
      await times(4, (n) => via(n).add(quota, key, 'same'));
      await expectSettled(quota, key, [...staying, ...racing, ...kept, 'same']);
    },
    180_000,
  );

  test.each(QUOTAS)('a share given back leaves the others their room on %s', async (counter) => {
    const entry = { counter, key, id: 'shared' };
    const [{ id: makesRoom }] = await collect(sidecars[1].list(counter, key));
    await sidecars[1].remove(counter, key, makesRoom);
    const send = async (name: string, fields: object) =>
      (await call(pods[1], `CounterService/${name}`, { ...entry, ...fields })).body;
    expect(await send('Add', { ttl: '600s', requestId: 'a' })).toMatchObject({ created: true });
    expect(await send('Add', { ttl: '600s', requestId: 'b' })).toMatchObject({ created: false });
    await send('Remove', { reservationOnly: true, requestId: 'b' });
    expect(await sidecars[0].confirm(counter, key, entry.id)).toBe(true);
    await eventually(async () =>
      expect(await sidecars[1].get(counter, key)).toMatchObject({ eventual: LIMIT }),
    );
  });
});

test('neither sweep disturbs the counts, and both audits find them exact', async () => {
  const store = ['--store', f.stack.name];
  for (const version of VERSIONS) {
    expect(await f.command(version, ['counters', 'sweep', ...store])).toMatchObject({ code: 0 });
    const { code, stdout } = await f.command(version, ['counters', 'audit', ...store]);
    expect({ code, exact: stdout.match(/\bexact$/gm)?.length }).toEqual({ code: 0, exact: 6 });
  }
});

test('a tally counts every increment, and a sequence repeats no number', async () => {
  await times(80, (n) => via(n).increment('votes', 'poll', 2));
  for (const counters of sidecars) expect((await counters.get('votes', 'poll')).used).toBe(160);
  const firsts = await times(80, (n) => via(n).next('tickets', 'desk', 2));
  expect(new Set(firsts.flatMap((first) => [first, first + 1])).size).toBe(160);
});
