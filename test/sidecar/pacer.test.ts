import { setImmediate as nextLoop } from 'node:timers/promises';
import { expect, test } from '@jest/globals';
import { StoreError } from '../../core/errors.ts';
import { MAX_REQUESTS, Pacer } from '../../sidecar/dispatch/pacer.ts';
import { eventually } from '../rig/eventually.ts';

/** A table whose requests end when the test says so. */
function heldTable(pacer) {
  const sent = [];
  const get = ({ key }) => new Promise((resolve, reject) => sent.push({ key, resolve, reject }));
  const limited = pacer.limit({ name: 'table', get });
  let items = 0;
  return { sent, table: { get: (key) => limited.get({ key, pk: `quota#c#${key}#${items++}` }) } };
}

const times = (count, make) => Array.from({ length: count }, (_, n) => make(n));

test('requests beyond the bound are sent in order, one for each reply', async () => {
  const { sent, table } = heldTable(new Pacer());
  const replies = times(3 * MAX_REQUESTS, (n) => table.get(n));
  for (let answered = 0; answered < replies.length; answered++) {
    expect(sent).toHaveLength(Math.min(answered + MAX_REQUESTS, replies.length));
    sent[answered].resolve(sent[answered].key);
    expect(await replies[answered]).toBe(answered);
    await nextLoop();
  }
});

test('a read keeps the consistency that it asked for', async () => {
  const table = new Pacer().limit({ name: 'table', get: async (_, consistency) => consistency });
  const key = { pk: 'definitions', sk: 'revision' };
  expect([await table.get(key, 'eventual'), await table.get(key)]).toEqual(['eventual', undefined]);
});

test('a burst of calls starts in order, and leaves room for a request that skips the line', async () => {
  const pacer = new Pacer();
  const { sent, table } = heldTable(pacer);
  const calls = times(500, async (n) => {
    await pacer.turn();
    await table.get(n);
  });
  for (let loops = 0; loops < 20; loops++) await nextLoop();
  void table.get('release');
  expect(sent.pop().key).toBe('release');

  await eventually(() => sent.map(({ resolve }) => resolve()).length === 500, { intervalMs: 1 });
  await Promise.all(calls);
  expect(sent.map(({ key }) => key)).toEqual(times(500, (n) => n));
});

test('a store that is kept busy by others still lets a new call start', async () => {
  const pacer = new Pacer();
  const { sent, table } = heldTable(pacer);
  times(3 * MAX_REQUESTS, (n) => table.get(n));
  const turn = pacer.turn();
  expect(turn).toBeInstanceOf(Promise);
  for (const { resolve } of sent.slice(0, 10)) resolve();
  await turn;
  expect(sent).toHaveLength(MAX_REQUESTS + 10);
});

test("behind a silent store, what was never sent fails with the store's error", async () => {
  const pacer = new Pacer();
  const { sent, table } = heldTable(pacer);
  const [first] = times(MAX_REQUESTS, (n) => table.get(n));
  const outcomes = Promise.allSettled([first, table.get('unsent')]);
  // A new call is let through once the pacer has taken the store for stalled.
  await eventually(() => pacer.turn() === undefined);
  sent[0].reject(new StoreError('ambiguous', 'table shop-locks gave no reply'));
  expect((await outcomes).map(({ reason }) => [reason.fault, reason.message])).toEqual([
    ['ambiguous', 'table shop-locks gave no reply'],
    ['unreachable', 'table shop-locks gave no reply'],
  ]);
  expect(sent).toHaveLength(MAX_REQUESTS);
});

test.each([1, 3, 10])(
  '%d keys whose requests hang leave calls and sockets to others',
  async (keys) => {
    const pacer = new Pacer();
    const { sent, table } = heldTable(pacer);
    times(1000, (n) => table.get(`stuck-${n % keys}`));
    times(1000, (n) => pacer.turn(`c#stuck-${n % keys}`));
    await pacer.turn('c#quiet');
    void table.get('quiet');
    expect(sent.at(-1).key).toBe('quiet');
    expect(sent.length).toBeLessThan(MAX_REQUESTS);
  },
);

test("what waits behind a stuck key's requests fails with them, and is never sent", async () => {
  const pacer = new Pacer();
  const { sent, table } = heldTable(pacer);
  const stuck = times(MAX_REQUESTS, () => table.get('stuck').catch(({ fault }) => fault));
  expect(sent).toHaveLength(MAX_REQUESTS / 2);
  let started = false;
  void pacer.turn('c#stuck').then(() => (started = true));
  await eventually(async () => {
    const reply = table.get('quiet');
    sent.pop().resolve();
    await reply;
    return started;
  });
  sent[0].reject(new StoreError('ambiguous', 'no reply'));
  expect(await Promise.all([stuck[0], stuck.at(-1)])).toEqual(['ambiguous', 'unreachable']);
  expect(sent).toHaveLength(MAX_REQUESTS / 2);
});
