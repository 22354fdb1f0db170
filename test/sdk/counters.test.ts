import { expect } from '@jest/globals';
import { eventually } from '../rig/eventually.ts';
import { manifest } from '../rig/stack.ts';
import { MANIFESTS, useClients } from './fixture.ts';

const sdk = useClients([
  ...MANIFESTS,
  manifest('Counter', 'files'),
  manifest('Counter', 'exports', { limit: 2, plans: { pro: 10 }, adjustable: true, warnAt: 80 }),
  manifest('Counter', 'calls', { limit: 5, period: 'Month' }),
]);
const { eachClient } = sdk;

const entriesOf = (key: string) => Array.fromAsync(sdk.witness.counters.list('seats', key));

eachClient('confirms work that succeeds, and gives back work that fails', async (each) => {
  const task = await each.driver.task(sdk.near);
  const seats = { counter: 'seats', key: each.key };
  await task('quota', { ...seats, id: 'ann', amount: 2 });
  expect(await entriesOf(each.key)).toMatchObject([{ amount: 2, lapsesInMs: expect.any(Number) }]);
  expect(await task('quota', { ...seats, id: 'bo' })).toMatchObject({
    error: 'limit_reached',
    used: 2,
    limit: 2,
  });
  expect(await task('leave', { fail: true })).toMatchObject({ message: 'the work failed' });
  expect(await entriesOf(each.key)).toEqual([]);

  await eventually(async () => expect(await task('quota', { ...seats, id: 'bo' })).toEqual({}));
  expect(await task('leave')).toEqual({});
  expect(await entriesOf(each.key)).toMatchObject([{ id: 'bo', lapsesInMs: undefined }]);
});

eachClient("leaves another call's quota alone when a duplicate fails", async ({ driver, key }) => {
  const seat = { counter: 'seats', key, id: 'ann', amount: 2 };
  const [one, other] = [await driver.task(sdk.near), await driver.task(sdk.far)];
  await one('quota', seat);
  await other('quota', seat);
  await other('leave', { fail: true });
  expect(await entriesOf(key)).toMatchObject([{ id: 'ann' }]);

  // The call that made the entry has no more right to it.
  await other('quota', seat);
  await one('leave', { fail: true });
  expect(await one('add', { ...seat, id: 'bo' })).toMatchObject({ admitted: false });
  expect(await other('leave')).toEqual({});

  await one('quota', seat);
  await one('leave', { fail: true });
  expect(await entriesOf(key)).toMatchObject([{ id: 'ann', lapsesInMs: undefined }]);
});

eachClient('counts work that outlasted its reservation only if there is room', async (each) => {
  const task = await each.driver.task(sdk.near);
  const outlast = async (key: string, meanwhile: string[]) => {
    await task('quota', { counter: 'seats', key, id: 'slow' });
    await sdk.witness.counters.remove('seats', key, 'slow');
    for (const id of meanwhile) {
      await eventually(async () => (await sdk.witness.counters.add('seats', key, id)).admitted);
    }
    return task('leave');
  };
  expect(await outlast(each.key, [])).toEqual({});
  expect(await entriesOf(each.key)).toMatchObject([{ id: 'slow', lapsesInMs: undefined }]);
  expect(await outlast(`${each.key}-full`, ['ann', 'bo'])).toMatchObject({ error: 'lapsed' });
});

eachClient('makes the counter calls', async ({ driver, key }) => {
  const task = await driver.task(sdk.near);
  const ann = { counter: 'seats', key, id: 'ann' };
  expect(await task('confirm', ann)).toEqual({ confirmed: false });
  expect(await task('add', { ...ann, amount: 0 })).toMatchObject({ error: 'invalid_argument' });
  expect(await task('add', { ...ann, ttlMs: 60_000 })).toMatchObject({ admitted: true, used: 1 });
  expect(await task('add', { ...ann, amount: 2 })).toMatchObject({ error: 'already_exists' });
  expect(await task('confirm', ann)).toEqual({ confirmed: true });
  expect(await task('get', ann)).toMatchObject({ used: 1, limit: 2 });
  expect(await task('remove', ann)).toEqual({ removed: true });
  expect(await task('remove', ann)).toEqual({ removed: false });

  expect(await task('increment', { counter: 'views', key, amount: -3 })).toEqual({});
  const views = await task('get', { counter: 'views', key });
  expect([views.used, views.limit ?? 'unlimited']).toEqual([-3, 'unlimited']);
  expect(await task('next', { counter: 'tickets', key, amount: 10 })).toEqual({ first: 1 });
  expect(await task('next', { counter: 'tickets', key, amount: 1 })).toEqual({ first: 11 });
});

eachClient(
  'sets limits, resizes, settles a final amount and adds several at once',
  async (each) => {
    const task = await each.driver.task(sdk.near);
    const exports = { counter: 'exports', key: each.key };
    const several = { ...exports, keys: ['a', 'b', 'c'] };
    expect(await task('addAll', several)).toEqual({ admitted: false, results: 3 });
    expect(await task('setLimit', { ...exports, plan: 'pro' })).toMatchObject({
      limit: 10,
      plan: 'pro',
    });
    expect(await task('addAll', several)).toEqual({ admitted: true, results: 3 });
    expect(await task('resize', { ...exports, id: 'a', amount: 6 })).toMatchObject({
      admitted: true,
      used: 8,
      nearLimit: true,
    });

    const job = { ...exports, id: 'job' };
    await task('add', { ...job, ttlMs: 60_000 });
    expect(await task('confirm', { ...job, amount: 3 })).toMatchObject({
      error: 'limit_reached',
      limit: 10,
    });
    expect(await task('confirm', { ...job, amount: 2 })).toEqual({ confirmed: true });
    expect(await task('setLimit', { ...exports, limit: 0 })).toMatchObject({ used: 10, limit: 0 });
    expect(await task('setLimit', exports)).toMatchObject({ limit: 2 });
    await eventually(async () => expect((await task('keys', exports)).keys).toContain(each.key));
  },
);

eachClient('reads a period', async ({ driver, key }) => {
  const task = await driver.task(sdk.near);
  const calls = { counter: 'calls', key };
  expect((await task('add', { ...calls, id: 'a' })).resetsInMs).toBeGreaterThan(0);
  const at = new Date(Date.now() - 32 * 86_400_000).toISOString().replace('Z', '+00:00');
  expect(await task('get', { ...calls, at })).toMatchObject({ used: 0, resetsInMs: 0 });
});

eachClient('lists entries past the first page', async ({ driver }) => {
  const ids = await filled();
  const task = await driver.task(sdk.near);
  expect(await task('entries', { counter: 'files', key: 'many' })).toEqual({ ids });
});

let filling: Promise<string[]> | undefined;
function filled() {
  const ids = Array.from({ length: 105 }, (_, index) => `file-${100 + index}`);
  const add = (id: string) => sdk.witness.counters.add('files', 'many', id).then(() => id);
  return (filling ??= Promise.all(ids.map(add)));
}
