// Every call of the client, with its connection cut before and after each of its messages in turn.
import { describe, expect, test } from '@jest/globals';
import type { Hold, Tallylock } from '../../client/index.ts';
import { cutAtEveryMessage, startCuttingProxy } from '../rig/cutting-proxy.ts';
import { eventually } from '../rig/eventually.ts';
import { manifest } from '../rig/stack.ts';
import { useSidecar } from './fixture.ts';

const f = useSidecar([
  manifest('Lock', 'orders'),
  manifest('Lock', 'listed'),
  manifest('Lock', 'hourly', { minInterval: '1h', lockDelay: '1m' }),
  manifest('Counter', 'seats', { limit: 2, adjustable: true }),
  manifest('Counter', 'strict', { limit: 2, enforcement: 'Strict' }),
  manifest('Counter', 'listed'),
  manifest('Counter', 'views', { type: 'Tally' }),
  manifest('Counter', 'tickets', { type: 'Sequence' }),
]);

interface Outcome<T> {
  readonly value?: T;
  /** The code of the error, or else its message. */
  readonly error?: string;
}

interface Run {
  readonly app: Tallylock;
  /** New for each cut. */
  readonly key: string;
  /** Makes the call whose messages are cut. */
  cut<T>(call: () => Promise<T>): Promise<Outcome<T>>;
}

let runs = 0;

/** `f.tallylock` is never cut, and so can tell what really happened. */
function atEveryMessage(name: string, scenario: (run: Run) => Promise<void>): void {
  test.concurrent(
    name,
    async () => {
      const proxy = await startCuttingProxy(f.sidecar.address);
      try {
        const cuts = await cutAtEveryMessage(proxy, async (arm) => {
          using app = f.connect({ address: proxy.address, retryMs: 30_000 });
          const key = `key-${++runs}`;
          await app.locks.inspect('orders', key);
          const cut = <T>(call: () => Promise<T>): Promise<Outcome<T>> => {
            arm();
            return call()
              .then(
                (value) => ({ value }),
                (error) => ({ error: error.code ?? error.message }),
              )
              .finally(() => proxy.arm());
          };
          await scenario({ app, key, cut });
        });
        // A request and its reply are four messages at the least.
        expect(cuts).toBeGreaterThanOrEqual(8);
      } finally {
        await proxy.close();
      }
    },
    180_000,
  );
}

const state = (key: string, lock = 'orders') => f.tallylock.locks.inspect(lock, key);
const entries = (counter: string, key: string) =>
  Array.fromAsync(f.tallylock.counters.list(counter, key));
const timed = (app: Tallylock, key: string) => app.locks.acquire('orders', key, { ttlMs: 600_000 });

function untilFree(key: string, lock = 'orders') {
  return eventually(async () => {
    const { holders, waiters } = await state(key, lock);
    expect([...holders.filter(({ expired }) => !expired), ...waiters]).toEqual([]);
  });
}

/** The work ran, and the call either returned its result or told of a loss. */
const ranOrLost = (value: unknown) => [{ value }, { error: 'lost' }];

describe('attached holds', () => {
  for (const waitMs of [0, 30_000]) {
    atEveryMessage(`an hourly job with waitMs ${waitMs} runs once`, async ({ app, key, cut }) => {
      let ran = 0;
      const outcome = await cut(() => app.withLock('hourly', key, () => ++ran, { waitMs }));
      expect({ ran, ...outcome }).toMatchObject({ ran: 1 });
      expect(ranOrLost(1)).toContainEqual(outcome);
      await untilFree(key, 'hourly');
      expect((await state(key, 'hourly')).closedForMs).toBeGreaterThan(3_000_000);
    });
  }

  atEveryMessage('a value is stored once, or the call fails', async ({ app, key, cut }) => {
    const outcome = await cut(() => app.withLock('orders', key, (hold) => hold.setValue('paid')));
    expect(ranOrLost(undefined)).toContainEqual(outcome);
    await untilFree(key);
    const stored = { value: 'paid', version: 1 };
    const { value, version } = await state(key);
    if (outcome.error) expect([stored, { version: 0 }]).toContainEqual({ value, version });
    else expect({ value, version }).toEqual(stored);
  });

  for (const value of [undefined, 'paid']) {
    atEveryMessage(`finished work is not failed (value ${value})`, async ({ app, key, cut }) => {
      const hold = await app.lock('orders', key);
      expect(await cut(() => hold.release(value))).toEqual({ value: 'released' });
      expect(await state(key)).toMatchObject({ holders: [], value });
    });
  }

  atEveryMessage('a release says whether a waiting rival came between', async (run) => {
    const { app, key, cut } = run;
    const hold = await app.lock('orders', key);
    const rival = f.tallylock.withLock('orders', key, ({ grants }) => grants[0]);
    await f.untilCount('waiters', 1, 'orders', key);
    const { value: status } = await cut(() => hold.release('mine'));
    const { value, unclean } = await rival;
    expect(['released', 'lost']).toContain(status);
    expect(value).toBe(status === 'lost' ? undefined : 'mine');
    if (status === 'lost') expect(unclean).toMatchObject({ owner: hold.owner });
  });

  atEveryMessage('a nested hold is never a new ownership', async ({ app, key, cut }) => {
    const tokens = new Set<number>();
    const note = ({ fencingToken }: Hold) => tokens.add(fencingToken).size;
    const outcome = await cut(() =>
      app.withLock('orders', key, (outer) => (note(outer), app.withLock('orders', key, note))),
    );
    expect(ranOrLost(1)).toContainEqual(outcome);
    expect(tokens.size).toBe(1);
    await untilFree(key);
  });

  atEveryMessage('a batch is held whole, and freed whole', async ({ app, key, cut }) => {
    const keys = [`${key}-a`, `${key}-b`];
    let depths: number[];
    const work = ({ grants }: Hold) => void (depths = grants.map(({ depth }) => depth));
    const outcome = await cut(() => app.withLock('orders', keys, work, { reentrant: false }));
    expect(ranOrLost(undefined)).toContainEqual(outcome);
    expect(depths).toEqual([1, 1]);
    for (const each of keys) await untilFree(each);
  });

  atEveryMessage('a waiter gets its turn, after the holder', async ({ app, key, cut }) => {
    const holder = await f.tallylock.lock('orders', key);
    const turns: boolean[] = [];
    const waiter = cut(() => app.withLock('orders', key, () => turns.push(holder.released)));
    await f.untilCount('waiters', 1, 'orders', key);
    await holder.release();
    expect(ranOrLost(1)).toContainEqual(await waiter);
    expect(turns).toEqual([true]);
    await untilFree(key);
  });

  atEveryMessage('a try on a busy key gives nothing', async ({ app, key, cut }) => {
    await using _holder = await f.tallylock.lock('orders', key);
    expect(await cut(() => app.tryLock('orders', key))).toEqual({});
    expect(await state(key)).toMatchObject({ holders: [{ depth: 1 }], waiters: [] });
  });

  atEveryMessage('a leader serves a whole term in the end', async ({ app, key, cut }) => {
    const terms: Hold[] = [];
    const lead = () =>
      app.lead('orders', key, ({ hold }) => (terms.push(hold), hold.publish('me')));
    expect(await cut(lead)).toEqual({});
    expect(terms.map(({ loss }) => !loss)).toEqual([...terms.slice(1).map(() => false), true]);
    expect(await state(key)).toMatchObject({ value: 'me' });
    await untilFree(key);
  });

  atEveryMessage('a release waives minInterval, or fails', async ({ app, key, cut }) => {
    const outcome = await cut(() => app.withLock('hourly', key, (hold) => hold.setClosedFor(0)));
    expect(ranOrLost(undefined)).toContainEqual(outcome);
    // A broken stream is an unclean end, so `lockDelay` may be left.
    const { closedForMs, unclean } = await state(key, 'hourly');
    if (!outcome.error) expect(closedForMs).toBeLessThanOrEqual(unclean ? 61_000 : 0);
  });
});

describe('timed holds', () => {
  atEveryMessage('acquire makes one hold', async ({ app, key, cut }) => {
    const { value: hold } = await cut(() => app.locks.acquire('hourly', key, { waitMs: 0 }));
    const { owner, fencingToken } = hold;
    expect((await state(key, 'hourly')).holders).toMatchObject([{ owner, fencingToken, depth: 1 }]);
  });

  atEveryMessage('renew extends it', async ({ app, key, cut }) => {
    const hold = await timed(app, key);
    expect(await cut(() => hold.renew(900_000))).toEqual({});
    expect((await state(key)).holders[0].validForMs).toBeGreaterThan(hold.validForMs - 60_000);
    expect(hold.validForMs).toBeGreaterThan(600_000);
  });

  atEveryMessage('release stores its value once', async ({ app, key, cut }) => {
    const { id } = await timed(app, key);
    const release = () => app.locks.release(id, 'paid', { closedForMs: 600_000 });
    expect(await cut(release)).toEqual({ value: 'released' });
    const { closedForMs, ...rest } = await state(key);
    expect(rest).toMatchObject({ holders: [], value: 'paid', version: 1, unclean: undefined });
    expect(closedForMs).toBeGreaterThan(500_000);
  });

  atEveryMessage('publish stores its value once', async ({ app, key, cut }) => {
    const { id } = await timed(app, key);
    expect(await cut(() => app.locks.publish(id, 'here'))).toEqual({ value: true });
    expect(await state(key)).toMatchObject({ holders: [{}], value: 'here', version: 1 });
  });

  atEveryMessage('check, guard and inspect give their answers', async ({ app, key, cut }) => {
    const { id, owner } = await timed(app, key);
    const { locks } = app;
    const read = async () => [
      await locks.check(id),
      await locks.guard(id),
      await locks.inspect('orders', key),
    ];
    expect(await cut(read)).toMatchObject({
      value: [{ held: true }, [{ ConditionCheck: {} }], { holders: [{ owner }] }],
    });
  });
});

describe('keys', () => {
  atEveryMessage('list names a key once', async ({ app, key, cut }) => {
    await using _hold = await f.tallylock.lock('listed', key);
    const list = () => Array.fromAsync(app.locks.list('listed'), (each) => each.key);
    expect(await cut(list)).toEqual({ value: [key] });
  });

  atEveryMessage('watch reaches the latest state', async ({ app, key, cut }) => {
    let hold: Hold;
    const follow = async () => {
      for await (const { holders } of app.locks.watch('orders', key)) {
        if (holders.length > 0) return holders[0].owner;
        hold ??= await timed(f.tallylock, key);
      }
    };
    expect(await cut(follow)).toEqual({ value: hold.owner });
  });

  atEveryMessage('revoke never says that there was nothing', async ({ app, key, cut }) => {
    const { fencingToken, owner } = await timed(f.tallylock, key);
    const ownership = { lock: 'orders', key, fencingToken };
    const outcome = await cut(() => app.locks.revoke(ownership));
    expect([{ value: [{ ...ownership, owner }] }, { error: 'unavailable' }]).toContainEqual(
      outcome,
    );
    if (outcome.value) expect(await state(key)).toMatchObject({ holders: [] });
  });

  atEveryMessage('reopen never says that the key was open', async ({ app, key, cut }) => {
    await f.tallylock.withLock('hourly', key, () => {});
    const outcome = await cut(() => app.locks.reopen('hourly', key));
    expect([{ value: true }, { error: 'unavailable' }]).toContainEqual(outcome);
    if (outcome.value) expect(await state(key, 'hourly')).toMatchObject({ closedForMs: 0 });
  });
});

describe.each(['seats', 'strict'])('the quota %s', (counter) => {
  const counted = [{ id: 'ann', amount: 2 }];

  atEveryMessage('add counts once, and never denies making the entry', async (run) => {
    const { app, key, cut } = run;
    const { value } = await cut(() => app.counters.add(counter, key, 'ann', { amount: 2 }));
    expect(value.admitted).toBe(true);
    expect([true, undefined]).toContain(value.created);
    expect(await entries(counter, key)).toEqual(counted);
  });

  atEveryMessage('remove makes room', async ({ app, key, cut }) => {
    await f.tallylock.counters.add(counter, key, 'ann', { amount: 2 });
    expect((await cut(() => app.counters.remove(counter, key, 'ann'))).error).toBeUndefined();
    expect(await entries(counter, key)).toEqual([]);
    await eventually(async () => (await f.tallylock.counters.add(counter, key, 'bo')).admitted);
  });

  atEveryMessage('withQuota runs its work once, and counts it', async ({ app, key, cut }) => {
    let ran = 0;
    const outcome = await cut(() => app.withQuota(counter, key, 'ann', () => ++ran, { amount: 2 }));
    expect(outcome).toEqual({ value: 1 });
    expect(await entries(counter, key)).toEqual(counted);
  });

  atEveryMessage('resize and confirm set an amount once', async ({ app, key, cut }) => {
    await f.tallylock.counters.add(counter, key, 'ann', { ttlMs: 600_000 });
    const calls = async () => [
      (await app.counters.resize(counter, key, 'ann', 2)).admitted,
      await app.counters.confirm(counter, key, 'ann', { amount: 1 }),
    ];
    expect(await cut(calls)).toEqual({ value: [true, true] });
    expect(await entries(counter, key)).toEqual([{ id: 'ann', amount: 1 }]);
  });

  const fail = (app: Tallylock, key: string) =>
    app.withQuota(counter, key, 'ann', () => Promise.reject(new Error('exists')), { amount: 2 });

  atEveryMessage('withQuota gives back after a failure', async ({ app, key, cut }) => {
    expect(await cut(() => fail(app, key))).toEqual({ error: 'exists' });
    expect(await entries(counter, key)).toEqual([]);
  });

  atEveryMessage("a failed duplicate leaves the other call's room", async ({ app, key, cut }) => {
    const work = async () => {
      expect(await cut(() => fail(app, key))).toEqual({ error: 'exists' });
      expect(await entries(counter, key)).toMatchObject(counted);
    };
    await f.tallylock.withQuota(counter, key, 'ann', work, { amount: 2 });
  });
});

describe('other counter calls', () => {
  atEveryMessage('confirm, get and list give their answers', async ({ app, key, cut }) => {
    await f.tallylock.counters.add('seats', key, 'ann', { ttlMs: 600_000 });
    const { counters } = app;
    const calls = async () => [
      await counters.confirm('seats', key, 'ann'),
      (await counters.get('seats', key)).used,
      await Array.fromAsync(counters.list('seats', key)),
    ];
    expect(await cut(calls)).toEqual({ value: [true, 1, [{ id: 'ann', amount: 1 }]] });
  });

  atEveryMessage('addAll makes each add once', async ({ app, key, cut }) => {
    const counters = ['seats', 'strict'];
    const adds = counters.map((counter) => ({ counter, key, id: 'ann', amount: 2 }));
    expect(await cut(() => app.counters.addAll(adds))).toMatchObject({ value: { admitted: true } });
    for (const each of counters)
      expect(await entries(each, key)).toEqual([{ id: 'ann', amount: 2 }]);
  });

  atEveryMessage('setLimit sets it', async ({ app, key, cut }) => {
    const outcome = await cut(() => app.counters.setLimit('seats', key, { limit: 7 }));
    expect(outcome).toMatchObject({ value: { limit: 7 } });
    expect(await f.tallylock.counters.get('seats', key)).toMatchObject({ limit: 7 });
  });

  atEveryMessage('listKeys names a key once', async ({ app, cut }) => {
    await f.tallylock.counters.add('listed', 'only', 'ann');
    const list = () => Array.fromAsync(app.counters.listKeys('listed'));
    expect(await cut(list)).toEqual({ value: [{ key: 'only', used: 1 }] });
  });

  atEveryMessage('increment counts once at the most', async ({ app, key, cut }) => {
    const outcome = await cut(() => app.counters.increment('views', key, 5));
    const { used } = await f.tallylock.counters.get('views', key);
    expect([{}, { error: 'unavailable' }]).toContainEqual(outcome);
    expect(outcome.error ? [0, 5] : [5]).toContain(used);
  });

  atEveryMessage('next gives numbers that nobody else gets', async ({ app, key, cut }) => {
    const { value: first } = await cut(() => app.counters.next('tickets', key, 10));
    const later = await f.tallylock.counters.next('tickets', key);
    expect([1, 11]).toContain(first);
    expect(later).toBeGreaterThanOrEqual(first + 10);
  });
});
