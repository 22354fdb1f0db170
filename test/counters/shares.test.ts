import { describe, expect, test } from '@jest/globals';
import { call } from '../sidecar/http-calls.ts';
import { ENTRY, MODES, times, useSetting } from './setting.ts';

const it = useSetting();

const ttlMs = 60_000;

describe.each(MODES)('%s', (enforcement) => {
  function seat() {
    const of = it.declare({ enforcement, limit: 1 });
    const entry = { ...of, id: 'ann' };
    const counters = it.writer();
    return {
      of,
      entry,
      counters,
      reserve: (requestId?: string) => it.writer().add({ ...entry, ttlMs, requestId }),
      giveBack: (requestId?: string) =>
        counters.remove({ ...entry, reservationOnly: true, requestId }),
      isFull: async () => (await counters.add({ ...of, id: 'bob' })).status === 'limit-reached',
    };
  }

  test.each([
    ['first', 'second'],
    ['second', 'first'],
    ['first', undefined],
    [undefined, 'second'],
  ])('when %s gives its share back, %s keeps the room', async (leaves, stays) => {
    const { reserve, giveBack, isFull } = seat();
    for (const name of [leaves, stays].sort()) await reserve(name);
    expect([await giveBack(leaves), await giveBack(leaves)]).toEqual([false, false]);
    expect(await giveBack('stranger')).toBe(false);
    expect(await isFull()).toBe(true);
    expect(await giveBack(stays)).toBe(true);
    expect(await isFull()).toBe(false);
  });

  test('of racing adds of one id, one has created the entry', async () => {
    const { reserve } = seat();
    const results = await Promise.all(times(6, (n) => reserve(`call-${n}`)));
    expect(results.map(({ status }) => status)).toEqual(times(6, () => 'admitted'));
    expect(results.filter(({ created }) => created)).toHaveLength(1);
  });

  test('a later share lasts for its own term, and a repeated one no longer', async () => {
    const { counters, of, reserve } = seat();
    await reserve('first');
    it.advanceClock(40_000);
    await reserve('second');
    it.advanceClock(40_000);
    expect(await reserve('second')).toMatchObject({ created: false });
    it.advanceClock(30_000);
    expect((await counters.list(of)).entries).toEqual([]);
  });

  test('more calls than an entry has shares for keep their room until it lapses', async () => {
    const { reserve, giveBack, isFull } = seat();
    for (let n = 0; n < 34; n++) await reserve(`call-${n}`);
    for (let n = 0; n < 33; n++) expect(await giveBack(`call-${n}`)).toBe(false);
    expect(await isFull()).toBe(true);
    await it.sweepForAMinute();
    await it.sweepForAMinute();
    expect(await isFull()).toBe(false);
  });

  test.each(['add', 'confirm'] as const)(
    '%s does not guess when its reply is lost and the entry then goes',
    async (kind) => {
      const { counters, of, entry, reserve } = seat();
      await reserve('first');
      const other = it.writer(it.direct);
      const on = { write: true, pk: ENTRY };
      const lost = it.proxy.inject({ kind: 'lose-reply', on, times: 1 });
      const resent = it.proxy.inject({ kind: 'delay', on, times: 1 });
      const answer = counters[kind](entry).catch((error) => error);
      await Promise.all([lost.struck, resent.struck]);
      expect(await other.remove({ ...entry, reservationOnly: true, requestId: 'first' })).toBe(
        false,
      );
      expect(await other.remove(entry)).toBe(true);
      await resent.clear();
      expect(await answer).toMatchObject({ code: 'unavailable' });
      expect((await other.list(of)).entries).toEqual([]);
    },
  );

  test('a cancelled add does not bring back what was removed after it', async () => {
    const { counters, of, entry } = seat();
    const other = it.writer(it.direct);
    const held = it.proxy.inject({ kind: 'delay', on: { write: true, pk: ENTRY }, times: 1 });
    const leaving = new AbortController();
    const add = counters.add(entry, leaving.signal);
    await held.struck;
    leaving.abort();
    await other.add(entry);
    await other.remove(entry);
    await it.sweepForAMinute();
    await Promise.all([expect(add).rejects.toMatchObject({ code: 'canceled' }), held.clear()]);
    await it.expectSettlesAt(of, 0);
  });

  test.each(['remove', 'confirm'] as const)(
    'a cancelled %s leaves alone what was added after it',
    async (name) => {
      const { counters, of, entry } = seat();
      const held = it.proxy.inject({ kind: 'delay', on: { pk: ENTRY }, times: 1 });
      const leaving = new AbortController();
      const ended = counters[name](entry, leaving.signal);
      await held.struck;
      leaving.abort();
      await it.writer(it.direct).add({ ...entry, ttlMs });
      await Promise.all([expect(ended).rejects.toMatchObject({ code: 'canceled' }), held.clear()]);
      expect((await counters.list(of)).entries).toMatchObject([{ lapsesInMs: expect.any(Number) }]);
    },
  );
});

test('a sidecar takes the shares, and refuses a requestId that could name none', async () => {
  const sidecar = await it.stack.startSidecar();
  const send = async (name: string, fields: object) => {
    const entry = { counter: 'declared', key: 'k', id: 'ann' };
    return (await call(sidecar, `CounterService/${name}`, { ...entry, ...fields })).body;
  };
  expect(await send('Add', { ttl: '60s', requestId: 'a' })).toMatchObject({ created: true });
  expect(await send('Add', { ttl: '60s', requestId: 'b' })).toMatchObject({ created: false });
  const refusal = (text: string) => ({
    code: 'invalid_argument',
    message: expect.stringContaining(text),
  });
  expect(await send('Add', { requestId: 'c' })).toEqual(refusal('needs ttl'));
  expect(await send('Add', { ttl: '60s', requestId: 'c'.repeat(129) })).toEqual(refusal('128'));
  expect(await send('Remove', { requestId: 'a' })).toEqual(refusal('needs reservation_only'));
  expect(await send('Remove', { reservationOnly: true, requestId: 'a' })).toEqual({
    removed: false,
  });
  expect(await send('Remove', { reservationOnly: true, requestId: 'b' })).toEqual({
    removed: true,
  });
}, 120_000);
