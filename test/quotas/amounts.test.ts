// Resize, Confirm with an amount, and AddAll.
import { describe, expect, test } from '@jest/globals';
import { bestEffortKey } from '../../core/counters/items/layout.ts';
import { sweep } from '../../core/counters/recovery/sweep.ts';
import { admitted, MODES, times, useSetting } from '../counters/setting.ts';

const it = useSetting();
const TRANSACTION = { operation: 'TransactWriteItems' };

describe.each(MODES)('%s', (enforcement) => {
  test('growth must fit, shrinking always succeeds, and a repeat changes nothing', async () => {
    const of = it.declare({ enforcement, limit: 10 });
    const counters = it.writer();
    const resize = (amount: bigint) => counters.resize({ ...of, id: 'file', amount });
    await expect(resize(1n)).rejects.toMatchObject({ code: 'not_found' });
    await counters.add({ ...of, id: 'file', amount: 4n });
    await sweep(it.direct, { eager: true });
    expect(await resize(10n)).toMatchObject({ status: 'admitted', used: 10n });
    expect(await resize(10n)).toMatchObject({ status: 'admitted', used: 10n });
    expect(await resize(11n)).toMatchObject({ status: 'limit-reached', used: 10n });
    await expect(resize(0n)).rejects.toThrow('amount is 0');
    await sweep(it.direct, { eager: true });
    it.change(of, { limit: 3 });
    expect(await resize(7n)).toMatchObject({ status: 'admitted', used: 7n });
    expect(await resize(1n)).toMatchObject({ status: 'admitted', used: 1n });
    expect(await counters.add({ ...of, id: 'next', amount: 2n })).toMatchObject({
      status: 'admitted',
    });
    await it.expectSettlesAt(of, 3);
  });

  test('racing resizes fill the limit exactly, despite lost replies', async () => {
    const of = it.declare({ enforcement, limit: 20 });
    const writers = times(3, () => it.writer());
    await Promise.all(times(10, (n) => writers[0]!.add({ ...of, id: `f${n}` })));
    let writes = 0;
    it.proxy.inject({ kind: 'lose-reply', on: ({ write }) => write && ++writes % 3 === 0 });
    const resizes = times(10, (n) => writers[n % 3]!.resize({ ...of, id: `f${n}`, amount: 3n }));
    expect(admitted(await Promise.all(resizes))).toBe(5);
    await it.expectSettlesAt(of, 20);
  });

  test('Confirm settles an estimate at less, at nothing, or at more if that fits', async () => {
    const of = it.declare({ enforcement, limit: 20 });
    const counters = it.writer();
    const confirm = (id: string, amount: bigint) => counters.confirm({ ...of, id, amount });
    for (const id of 'abcd') await counters.add({ ...of, id, amount: 5n, ttlMs: 10_000 });
    expect(await confirm('a', 6n)).toBe('limit-reached');
    expect([await confirm('b', 2n), await confirm('b', 2n)]).toEqual(['confirmed', 'confirmed']);
    expect([await confirm('c', 0n), await confirm('c', 0n)]).toEqual(['confirmed', 'confirmed']);
    expect(await confirm('d', 13n)).toBe('confirmed');
    await it.expectSettlesAt(of, 15);
    expect(await confirm('a', 1n)).toBe('lapsed');
  });

  test('a resized reservation still lapses, and its share can still be given back', async () => {
    const of = it.declare({ enforcement });
    const counters = it.writer();
    for (const id of 'ab') {
      await counters.add({ ...of, id, ttlMs: 10_000, requestId: 'mine' });
      await counters.resize({ ...of, id, amount: 5n });
    }
    expect(
      await counters.remove({ ...of, id: 'a', reservationOnly: true, requestId: 'mine' }),
    ).toBe(true);
    await it.expectSettlesAt(of, 0);
  });

  test('AddAll charges all or none, says what did not fit, and is safe to repeat', async () => {
    const [user, team] = [
      it.declare({ enforcement, limit: 5 }),
      it.declare({ enforcement, limit: 3 }),
    ];
    const counters = it.writer();
    const charge = (id: string) =>
      counters.addAll([user, team].map((of) => ({ ...of, id, amount: 2n })));
    const both = (fields: object) => ({ status: 'admitted', results: [fields, fields] });
    expect(await charge('a')).toMatchObject(both({ created: true, used: 2n }));
    expect(await charge('a')).toMatchObject(both({ created: false, used: 2n }));
    expect(await charge('b')).toMatchObject({
      status: 'limit-reached',
      results: [
        { status: 'admitted', created: false, used: 2n },
        { status: 'limit-reached', created: false, used: 2n, limit: 3n },
      ],
    });
    const twoOnOneKey = ['c', 'd'].map((id) => ({ ...user, id, amount: 2n }));
    expect(await counters.addAll(twoOnOneKey)).toMatchObject({ status: 'limit-reached' });
    const clash = [
      { ...user, id: 'e' },
      { ...team, id: 'a' },
    ];
    await expect(counters.addAll(clash)).rejects.toMatchObject({ code: 'already_exists' });
    await it.expectSettlesAt(user, 2);
    await it.expectSettlesAt(team, 2);
  });

  test("many users fill their organisation's limit exactly, in few transactions", async () => {
    const [users, org] = [
      it.declare({ enforcement, limit: 2 }),
      it.declare({ enforcement, limit: 50 }),
    ];
    const writers = times(2, () => it.writer());
    const transactions = it.proxy.inject({ kind: 'delay', wait: 50, on: TRANSACTION });
    const calls = times(120, (n) =>
      writers[n % 2]!.addAll([
        { ...users, key: `user-${n % 40}`, id: `job-${n}` },
        { ...org, id: `job-${n}` },
      ]),
    );
    expect(admitted(await Promise.all(calls))).toBe(50);
    expect(transactions.hits.length).toBeLessThan(30);
    const { keys } = await writers[0]!.listKeys(users);
    expect(keys.reduce((sum, { used }) => sum + used, 0n)).toBe(50n);
    expect(keys.filter(({ used }) => used > 2n)).toEqual([]);
    await it.expectSettlesAt(org, 50);
  });
});

test('a copy of a refused AddAll cannot land once there is room again', async () => {
  const of = it.declare({ enforcement: 'Strict', limit: 1 });
  const other = it.writer(it.direct);
  const late = it.proxy.inject({ kind: 'late', on: TRANSACTION, times: 1 });
  const held = it.proxy.inject({
    kind: 'delay',
    on: (request) => request.write && late.hits[0] !== request,
    times: 1,
  });
  const call = it.writer().addAll([{ ...of, id: 'refused' }]);
  await held.struck;
  await other.add({ ...of, id: 'first' });
  await held.clear();
  expect(await call).toMatchObject({ status: 'limit-reached' });
  await other.remove({ ...of, id: 'first' });
  await late.clear();
  await it.expectSettlesAt(of, 0);
});

test('a throttled key holds up no AddAll of its organisation but its own', async () => {
  const { counter } = it.declare();
  const { addAll } = it.writer();
  const charge = (user: string, n: number) =>
    addAll([user, 'org'].map((key) => ({ counter, key, id: `${user}-${n}` })));
  const throttle = it.proxy.inject({
    kind: 'throttle',
    on: { pk: /#hot#best-effort$/, write: true },
  });
  const hot = Promise.all(times(3, (n) => charge('hot', n)));
  await throttle.struck;
  expect(admitted(await Promise.all(times(3, (n) => charge('calm', n))))).toBe(3);
  await throttle.clear();
  expect(admitted(await hot)).toBe(3);
  await it.expectSettlesAt({ counter, key: 'org' }, 6);
});

describe('an AddAll that would share a transaction with a call on another key', () => {
  /** Both calls queue up behind a third, and so go into one group. */
  async function chargeTogether(counter: string) {
    const { addAll } = it.writer();
    const charge = (user: string) =>
      addAll([user, 'org'].map((key) => ({ counter, key, id: user })));
    const held = it.proxy.inject({ kind: 'delay', wait: 300, on: TRANSACTION, times: 1 });
    const first = charge('first');
    await held.struck;
    const stuck = charge('stuck').catch((error) => error);
    const calm = charge('calm');
    await first;
    return { stuck, calm };
  }

  test('does not wait for the recount of that key', async () => {
    const { counter } = it.declare();
    const count = bestEffortKey({ counter, key: 'stuck' });
    await it.tamper(count, { v: 1, pausedUntil: it.direct.storeClock.now().latest + 3_600_000 });
    const { stuck, calm } = await chargeTogether(counter);
    expect(await calm).toMatchObject({ status: 'admitted' });
    expect(await it.counts({ counter, key: 'stuck' })).toEqual([0, 0]);
    await it.tamper(count, { pausedUntil: undefined });
    expect(await stuck).toMatchObject({ status: 'admitted' });
    await it.expectSettlesAt({ counter, key: 'org' }, 3);
  });

  test('does not wait for a count that gives no answer', async () => {
    const { counter } = it.declare();
    const lost = it.proxy.inject({ kind: 'lose-request', on: { pk: /#stuck#best-effort$/ } });
    const { stuck, calm } = await chargeTogether(counter);
    expect(await calm).toMatchObject({ status: 'admitted' });
    await lost.clear();
    expect(await stuck).toMatchObject({ status: 'admitted' });
    await it.expectSettlesAt({ counter, key: 'org' }, 3);
  });

  test('does not fail with a count that is damaged', async () => {
    const { counter } = it.declare();
    await it.tamper(bestEffortKey({ counter, key: 'stuck' }), { v: 1, count: 'many' });
    const { stuck, calm } = await chargeTogether(counter);
    expect(await calm).toMatchObject({ status: 'admitted' });
    expect(await stuck).toMatchObject({ code: 'failed_precondition' });
    await it.expectSettlesAt({ counter, key: 'org' }, 2);
  });
});

test('an AddAll on two busy keys has its turn while both stay busy', async () => {
  const { counter } = it.declare();
  const { addAll } = it.writer();
  let [sent, answered] = [0, false];
  const charge = (...keys: string[]) =>
    addAll(keys.map((key) => ({ counter, key, id: `${sent++}` })));
  const load = [...'aabb'].map(async (key, n) => {
    for (let calls = 0; calls < 15; calls++) {
      await charge(`user-${n}`, key);
      if (answered) return true;
    }
    return false;
  });
  await charge('user-4', 'a');
  await charge('a', 'b');
  answered = true;
  expect(await Promise.all(load)).toEqual([true, true, true, true]);
});

test('AddAll names the add that is wrong', async () => {
  const add = { ...it.declare(), id: 'a' };
  const { addAll } = it.writer();
  await expect(addAll([])).rejects.toThrow('give 1 to 10');
  await expect(addAll(times(11, (n) => ({ ...add, id: `${n}` })))).rejects.toThrow('has 11');
  await expect(addAll([add, { ...add, id: '' }])).rejects.toThrow('adds[1]: id is empty');
  await expect(addAll([add, add])).rejects.toThrow('adds[0] and adds[1] name the same entry');
  await it.expectSettlesAt(add, 0);
});
