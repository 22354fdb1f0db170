import { describe, expect, test } from '@jest/globals';
import { MAX_COUNT } from '../../core/counters/limits.ts';
import { sweep } from '../../core/counters/recovery/sweep.ts';
import { DYNAMODB_RULES } from '../rig/fault-proxy.ts';
import { admitted, MODES, times, useSetting } from './setting.ts';

const it = useSetting();

describe.each(MODES)('%s', (enforcement) => {
  test('adds amounts up to the limit, and a remove frees room at once', async () => {
    const of = it.declare({ enforcement, limit: 5 });
    const counters = it.writer();
    const add = (id: string, amount: bigint) => counters.add({ ...of, id, amount });
    expect(await add('a', 3n)).toEqual({ status: 'admitted', created: true, used: 3n, limit: 5n });
    expect(await add('b', 3n)).toEqual({
      status: 'limit-reached',
      created: false,
      used: 3n,
      limit: 5n,
    });
    expect(await add('c', 2n)).toEqual({ status: 'admitted', created: true, used: 5n, limit: 5n });
    await it.expectSettlesAt(of, 5);

    expect(await counters.remove({ ...of, id: 'a' })).toBe(true);
    expect(await counters.get(of)).toEqual({ used: 5n, bestEffort: 2n, eventual: 5n, limit: 5n });
    expect(await add('b', 3n)).toMatchObject({ status: 'admitted', used: 5n });
    await it.expectSettlesAt(of, 5);
  });

  test('racing adds fill the limit exactly, under conflicts, with a sweep racing them', async () => {
    const of = it.declare({ enforcement, limit: 20 });
    it.proxy.setRules(DYNAMODB_RULES);
    const writers = times(4, () => it.writer());
    const adds = Promise.all(times(60, (n) => writers[n % 4]!.add({ ...of, id: `${n}` })));
    await sweep(it.ports, { eager: true });
    expect(admitted(await adds)).toBe(20);
    await it.expectSettlesAt(of, 20);
  });

  test('racing adds of one id for the last place all get it', async () => {
    const of = it.declare({ enforcement, limit: 1 });
    const writers = times(3, () => it.writer());
    const adds = times(9, (n) => writers[n % 3]!.add({ ...of, id: 'same' }));
    expect(admitted(await Promise.all(adds))).toBe(9);
    await it.expectSettlesAt(of, 1);
  });

  test('of racing removes one succeeds, and the count falls once', async () => {
    const of = it.declare({ enforcement });
    const writers = times(3, () => it.writer());
    for (const id of ['a', 'b']) await writers[0]!.add({ ...of, id });
    const removes = await Promise.all(times(6, (n) => writers[n % 3]!.remove({ ...of, id: 'a' })));
    expect(removes.filter(Boolean)).toHaveLength(1);
    expect(await it.counts(of)).toEqual([1, 0]);
  });

  test('an id comes back with another amount before the stream saw it leave', async () => {
    const of = it.declare({ enforcement, limit: 8 });
    const counters = it.writer();
    await counters.add({ ...of, id: 'a', amount: 5n });
    await it.expectSettlesAt(of, 5);
    for (const amount of [7n, 2n]) {
      await counters.remove({ ...of, id: 'a' });
      expect(await counters.add({ ...of, id: 'a', amount })).toMatchObject({ used: amount });
    }
    await it.expectSettlesAt(of, 2);
  });

  test('refusals, repeats and unknown removes on a full key write nothing', async () => {
    const of = it.declare({ enforcement, limit: 2 });
    const [counters, other] = [it.writer(), it.writer()];
    await counters.add({ ...of, id: 'a' });
    await other.add({ ...of, id: 'b' });
    await it.expectSettlesAt(of, 2);
    it.proxy.resetCounts();
    const adds = times(20, (n) => counters.add({ ...of, id: `new-${n}` }));
    expect(admitted(await Promise.all(adds))).toBe(0);
    expect(await counters.add({ ...of, id: 'b' })).toMatchObject({ status: 'admitted', used: 2n });
    expect(await counters.remove({ ...of, id: 'unknown' })).toBe(false);
    expect(it.proxy.count({ write: true })).toBe(0);
  });

  test('a limit lowered below usage keeps the entries and refuses new ones', async () => {
    const of = it.declare({ enforcement, limit: 3 });
    const counters = it.writer();
    for (const id of ['a', 'b', 'c']) await counters.add({ ...of, id });
    it.change(of, { limit: 1 });
    const refusal = { status: 'limit-reached', created: false, used: 3n, limit: 1n };
    expect(await counters.add({ ...of, id: 'd' })).toEqual(refusal);
    expect(await counters.add({ ...of, id: 'a' })).toMatchObject({ status: 'admitted' });
    expect(await counters.remove({ ...of, id: 'b' })).toBe(true);
    await it.expectSettlesAt(of, 2);
  });

  test('another amount for an id, and a total past 64 bits, are errors that change nothing', async () => {
    const of = it.declare({ enforcement });
    const counters = it.writer();
    await counters.add({ ...of, id: 'a', amount: MAX_COUNT - 1n });
    await expect(counters.add({ ...of, id: 'a' })).rejects.toMatchObject({
      code: 'already_exists',
      message: expect.stringContaining(`with amount ${MAX_COUNT - 1n}, not 1`),
    });
    const results = await Promise.allSettled(['b', 'c'].map((id) => counters.add({ ...of, id })));
    expect(results.filter(({ status }) => status === 'rejected')).toMatchObject([
      { reason: { code: 'out_of_range' } },
    ]);
    await it.sweepForAMinute();
    expect(await counters.get(of)).toMatchObject({ bestEffort: MAX_COUNT, eventual: MAX_COUNT });
  });

  test('a reservation lapses unless it is confirmed, and a late confirm says so', async () => {
    const of = it.declare({ enforcement, limit: 4 });
    const counters = it.writer();
    for (const id of ['confirmed', 'added', 'late', 'forgotten']) {
      await counters.add({ ...of, id, ttlMs: 300_000 });
    }
    await it.expectSettlesAt(of, 4);
    expect(await counters.confirm({ ...of, id: 'confirmed' })).toBe('confirmed');
    await counters.add({ ...of, id: 'added' });
    await counters.add({ ...of, id: 'added', ttlMs: 1_000 });

    it.advanceClock(300_000);
    expect(await counters.confirm({ ...of, id: 'late' })).toBe('lapsed');
    expect(await counters.confirm({ ...of, id: 'never' })).toBe('lapsed');
    expect(await counters.confirm({ ...of, id: 'confirmed' })).toBe('confirmed');
    await it.expectSettlesAt(of, 2);
    expect(await counters.add({ ...of, id: 'forgotten' })).toMatchObject({ used: 3n });
  });

  test('giving back a reservation spares a confirmed entry', async () => {
    const of = it.declare({ enforcement });
    const counters = it.writer();
    for (const id of ['a', 'b']) await counters.add({ ...of, id, ttlMs: 600_000 });
    await counters.confirm({ ...of, id: 'a' });
    expect(await counters.remove({ ...of, id: 'a', reservationOnly: true })).toBe(false);
    expect(await counters.remove({ ...of, id: 'b', reservationOnly: true })).toBe(true);
    await it.expectSettlesAt(of, 1);
  });
});

test('switching the mode under load neither overshoots nor loses a place', async () => {
  const of = it.declare({ limit: 30 });
  it.proxy.setRules(DYNAMODB_RULES);
  const writers = times(2, () => it.writer());
  const callers = times(8, async (caller) => {
    const results = [];
    for (let n = 0; n < 6; n++) {
      it.change(of, { enforcement: MODES[(caller + n) % 2] });
      const entry = { ...of, id: `${caller}-${n}` };
      results.push(await writers[caller % 2]!.add(entry));
      if (n > 0) continue;
      it.change(of, { enforcement: MODES[(caller + 1) % 2] });
      expect(await writers[0]!.remove(entry)).toBe(true);
    }
    return results.slice(1);
  });
  const kept = admitted((await Promise.all(callers)).flat());
  const topUp = await Promise.all(times(10, (n) => writers[0]!.add({ ...of, id: `${n}` })));
  expect(kept + admitted(topUp)).toBe(30);
  await it.expectSettlesAt(of, 30);
});

test('a burst far beyond the limit writes few entries that it must withdraw', async () => {
  const of = it.declare({ limit: 10 });
  const counters = it.writer();
  it.proxy.resetCounts();
  const adds = times(100, (n) => counters.add({ ...of, id: `${n}` }));
  expect(admitted(await Promise.all(adds))).toBe(10);
  expect(it.proxy.count({ operation: 'PutItem' })).toBeLessThanOrEqual(10 + 2 * 8);
});

test('an override sets the limit of one key, and 0 admits nothing', async () => {
  const of = it.declare({ limit: 0, overrides: new Map([['__proto__', 1]]) });
  const add = (key: string) => it.writer().add({ ...of, key, id: 'a' });
  expect(await add('__proto__')).toEqual({
    status: 'admitted',
    created: true,
    used: 1n,
    limit: 1n,
  });
  expect(await add('constructor')).toEqual({
    status: 'limit-reached',
    created: false,
    used: 0n,
    limit: 0n,
  });
});

test('keys and ids that look like the layout do not collide', async () => {
  const { counter } = it.declare();
  const keys = ['a', 'a#0', 'a#eventual', 'a\\', '#'.repeat(512)];
  for (const key of keys) {
    for (const id of ['count', '#'.repeat(512)]) await it.writer().add({ counter, key, id });
  }
  await it.sweepForAMinute();
  for (const key of keys) expect(await it.counts({ counter, key })).toEqual([2, 2]);
});

test('List pages through the live entries in the order of their ids', async () => {
  const of = it.declare();
  const counters = it.writer();
  const ids = [...times(120, (n) => `id-${100 + n}`), '\uffee', '😀'];
  await Promise.all(ids.map((id) => counters.add({ ...of, id, amount: 2n })));
  await Promise.all(ids.splice(10, 30).map((id) => counters.remove({ ...of, id })));
  await counters.add({ ...of, id: 'a', ttlMs: 60_000 });

  const listed = [];
  let pageToken = '';
  do {
    const page = await counters.list({ ...of, pageSize: 16, pageToken });
    expect(page.entries.length).toBeLessThanOrEqual(16);
    listed.push(...page.entries);
    pageToken = page.nextPageToken;
  } while (pageToken);
  expect(listed.map(({ id }) => id)).toEqual(['a', ...ids]);
  expect(listed[0]?.lapsesInMs).toBeLessThanOrEqual(60_000);
  expect(listed[1]).toEqual({ id: 'id-100', amount: 2n });
});

test.each([
  [{ key: '' }, 'key is empty'],
  [{ key: 'é'.repeat(257) }, 'key has 514 bytes; the limit is 512'],
  [{ id: '' }, 'id is empty'],
  [{ id: 'x'.repeat(513) }, 'id has 513 bytes; the limit is 512'],
  [{ amount: 0n }, 'amount is 0; it must be from 1 to'],
  [{ amount: -1n }, 'amount is -1'],
  [{ ttlMs: 0 }, 'ttl is 0s; it must be from 1s to 2592000s'],
  [{ ttlMs: 31 * 86_400_000 }, 'ttl is 2678400s'],
])('bad input %# to Add names the field and the limit', async (fields, message) => {
  it.proxy.resetCounts();
  await expect(it.writer().add({ ...it.declare(), id: 'a', ...fields })).rejects.toMatchObject({
    code: 'invalid_argument',
    message: expect.stringContaining(message),
  });
  expect(it.proxy.count()).toBe(0);
});

test.each([
  [{ pageSize: 1001 }, 'page_size is 1001'],
  [{ pageToken: 'nonsense' }, 'page_token is malformed'],
  [{ pageToken: 'a1._w' }, 'page_token is malformed'],
])('List refuses %j', async (fields, message) => {
  await expect(it.writer().list({ ...it.declare(), ...fields })).rejects.toThrow(message);
});

test('a call that does not fit the type names the calls that do', async () => {
  const counters = it.writer();
  const [quota, tally] = [it.declare(), it.declare({ type: 'Tally' })];
  const entry = { ...tally, id: 'a' };
  it.proxy.resetCounts();
  for (const call of [
    counters.add,
    counters.remove,
    counters.confirm,
    counters.list,
    counters.next,
  ]) {
    await expect(call(entry)).rejects.toMatchObject({
      code: 'failed_precondition',
      message: expect.stringMatching(/is a Tally, not a \w+; its calls are Increment and Get/),
    });
  }
  await expect(counters.increment(quota)).rejects.toThrow('is a Quota, not a Tally');
  expect(it.proxy.count()).toBe(0);
});
