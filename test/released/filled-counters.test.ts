// The released version fills the counters table and dies. The current one finishes its work.
import { DynamoDB } from '@aws-sdk/client-dynamodb';
import { beforeAll, expect, test } from '@jest/globals';
import type { CounterCalls } from '../../client/index.ts';
import { eventually } from '../rig/eventually.ts';
import { manifest } from '../rig/stack.ts';
import { collect, useMixedStore } from './mixed-store.ts';
import { CURRENT, RELEASED } from './versions.ts';

const MANIFESTS = [
  manifest('Counter', 'hybrid', { limit: 1, overrides: { acme: 10 } }),
  manifest('Counter', 'strict', { limit: 1, overrides: { acme: 10 }, enforcement: 'Strict' }),
  manifest('Counter', 'votes', { type: 'Tally', shards: 4 }),
  manifest('Counter', 'tickets', { type: 'Sequence' }),
];
const QUOTAS = ['hybrid', 'strict'];

const f = useMixedStore(MANIFESTS);
let counters: CounterCalls;

async function storedStates(): Promise<string[]> {
  const client = new DynamoDB(f.stack.aws);
  const { Items = [] } = await client.scan({ TableName: f.stack.tables.counters });
  client.destroy();
  return [...new Set(Items.flatMap(({ state }) => state?.S ?? []))].sort();
}

beforeAll(async () => {
  const [sidecar, countFunction, current] = await Promise.all([
    f.startSidecar(RELEASED),
    f.startCountFunction(RELEASED),
    f.startSidecar(CURRENT),
  ]);
  const old = sidecar.app.counters;
  counters = current.app.counters;
  for (const quota of QUOTAS) {
    for (const id of ['counted', 'gone', 'removed']) await old.add(quota, 'acme', id);
    await old.add(quota, 'acme', 'reserved', { amount: 2, ttlMs: 3_600_000 });
    await old.remove(quota, 'acme', 'gone');
  }
  await old.add('hybrid', 'cut', 'removing');
  await eventually(async () => expect(await storedStates()).toEqual(['counted', 'gone']));
  await countFunction.stop('SIGKILL');

  for (const quota of QUOTAS) {
    await old.add(quota, 'acme', 'uncounted', { amount: 3 });
    await old.remove(quota, 'acme', 'removed');
    await old.add(quota, 'brief', 'lapsing', { ttlMs: 1000 });
  }
  for (const amount of [5, 7, -2]) await old.increment('votes', 'poll', amount);
  await old.next('tickets', 'desk', 41);

  const on = { caller: sidecar.name, write: true, pk: 'quota#hybrid#cut#best-effort' };
  const cut = f.stack.proxy.inject({ kind: 'partition', on });
  old.remove('hybrid', 'cut', 'removing').catch(() => {});
  await cut.struck;
  await sidecar.stop('SIGKILL');
  sidecar.app.close();
});

test('the store has entries in every state', async () => {
  const states = ['admitted', 'counted', 'gone', 'pending', 'removed', 'removing'];
  expect(await storedStates()).toEqual(states);
});

test('the same manifests change no definition', async () => {
  const { stdout } = await f.apply(CURRENT, MANIFESTS);
  expect(stdout.match(/" unchanged/g)).toHaveLength(MANIFESTS.length);
});

test('tallies and sequences go on from where they were', async () => {
  await counters.increment('votes', 'poll');
  expect(await counters.get('votes', 'poll')).toMatchObject({ used: 11 });
  expect(await counters.next('tickets', 'desk')).toBe(42);
});

test.each(QUOTAS)('%s entries are listed, and count against the limit', async (quota) => {
  expect(await collect(counters.list(quota, 'acme'))).toMatchObject([
    { id: 'counted', amount: 1, lapsesInMs: undefined },
    { id: 'reserved', amount: 2, lapsesInMs: expect.any(Number) },
    { id: 'uncounted', amount: 3, lapsesInMs: undefined },
  ]);
  const add = async (id: string, amount: number) =>
    (await counters.add(quota, 'acme', id, { amount })).admitted;
  expect(await add('uncounted', 3)).toBe(true);
  expect(await add('too-much', 5)).toBe(false);
  expect(await add('gone', 2)).toBe(true);
  expect(await add('removed', 2)).toBe(true);
  expect(await add('one-more', 1)).toBe(false);
  expect(await counters.confirm(quota, 'acme', 'reserved')).toBe(true);
  expect(await counters.remove(quota, 'acme', 'counted')).toBe(true);
});

test('the count function and the sweep finish all that was left', async () => {
  await f.startCountFunction(CURRENT);
  const expected = [
    ...QUOTAS.map((quota) => [quota, 'acme', 9] as const),
    ...QUOTAS.map((quota) => [quota, 'brief', 0] as const),
    ['hybrid', 'cut', 0] as const,
  ];
  await eventually(
    async () => {
      await f.command(CURRENT, ['counters', 'sweep', '--store', f.stack.name]);
      for (const [quota, key, count] of expected) {
        const usage = { quota, key, ...(await counters.get(quota, key)) };
        expect(usage).toMatchObject({ quota, key, bestEffort: count, eventual: count });
      }
    },
    { timeoutMs: 100_000, intervalMs: 1000 },
  );
  const audit = await f.command(CURRENT, ['counters', 'audit', '--store', f.stack.name]);
  expect({ code: audit.code, exact: audit.stdout.match(/\bexact$/gm)?.length }).toEqual({
    code: 0,
    exact: 5,
  });
}, 120_000);
