import { describe, expect, test } from '@jest/globals';
import { LimitReachedError, ReservationLapsedError } from '../../client/index.ts';
import { sweep } from '../../core/counters/recovery/sweep.ts';
import { nodeRuntime, SILENT } from '../../store/node-runtime.ts';
import { eventually } from '../rig/eventually.ts';
import { manifest } from '../rig/stack.ts';
import { failure, useSidecar } from './fixture.ts';

const f = useSidecar([
  manifest('Counter', 'seats', { limit: 2 }),
  manifest('Counter', 'strict', { limit: 2, enforcement: 'Strict' }),
  manifest('Counter', 'files'),
  manifest('Counter', 'views', { type: 'Tally' }),
  manifest('Counter', 'tickets', { type: 'Sequence' }),
]);

const entries = (key: string) => Array.fromAsync(f.tallylock.counters.list('seats', key));

async function untilLapsed(key: string) {
  const { counters: table, storeClock, syncClock } = f.stack.direct;
  await syncClock();
  await eventually(
    async () => {
      await sweep({ runtime: nodeRuntime(SILENT), table, storeClock });
      expect(await f.tallylock.counters.get('seats', key)).toMatchObject({ used: 0 });
    },
    { intervalMs: 250, timeoutMs: 50_000 },
  );
}

describe('withQuota', () => {
  test('reserves during the work, and confirms after it', async () => {
    const during = await f.tallylock.withQuota('seats', 'ok', 'ann', () => entries('ok'), {
      amount: 2,
    });
    expect(during).toEqual([{ id: 'ann', amount: 2, lapsesInMs: expect.any(Number) }]);
    expect(await entries('ok')).toEqual([{ id: 'ann', amount: 2, lapsesInMs: undefined }]);
  });

  test('runs only as much work as fits', async () => {
    const ran: string[] = [];
    const outcomes = await Promise.allSettled(
      [...'abcde'].map((id) => f.tallylock.withQuota('seats', 'race', id, () => ran.push(id))),
    );
    const errors = outcomes.flatMap((one) => (one.status === 'rejected' ? [one.reason] : []));
    expect(ran).toHaveLength(2);
    expect(errors).toEqual(Array(3).fill(expect.any(LimitReachedError)));
    expect(errors[0]).toMatchObject({ counter: 'seats', key: 'race', used: 2, limit: 2 });
  });

  test('gives back what failed work reserved, but not what an earlier call confirmed', async () => {
    const error = new Error('already exists');
    await f.tallylock.withQuota('seats', 'back', 'old', () => {});
    for (const id of ['new', 'old']) {
      const call = f.tallylock.withQuota('seats', 'back', id, () => Promise.reject(error));
      expect(await failure(call)).toBe(error);
    }
    expect(await entries('back')).toEqual([{ id: 'old', amount: 1, lapsesInMs: undefined }]);
  });

  describe.each(['seats', 'strict'])('on %s, of two calls on one id', (counter) => {
    /** Resolves once the work has begun, with the means to end it. */
    async function begin(key: string) {
      const [begun, work] = [Promise.withResolvers<void>(), Promise.withResolvers<void>()];
      const call = f
        .connect()
        .withQuota(counter, key, 'ann', () => (begun.resolve(), work.promise), {
          amount: 2,
        });
      await Promise.race([begun.promise, call]);
      return {
        succeed: () => (work.resolve(), call),
        fail: () => (work.reject(new Error('exists')), failure(call)),
      };
    }
    const hasRoom = async (key: string) =>
      (await f.tallylock.counters.add(counter, key, 'bo')).admitted;

    test.each([0, 1])('call %i fails, and the other keeps its room', async (failing) => {
      const key = `one-fails-${failing}`;
      const calls = [await begin(key), await begin(key)];
      await calls[failing].fail();
      expect(await hasRoom(key)).toBe(false);
      await calls[1 - failing].succeed();
      expect(await Array.fromAsync(f.tallylock.counters.list(counter, key))).toEqual([
        { id: 'ann', amount: 2, lapsesInMs: undefined },
      ]);
    });

    test('both fail, and the room comes back', async () => {
      for (const call of [await begin('both'), await begin('both')]) await call.fail();
      await eventually(() => hasRoom('both'));
    });
  });

  test('gives back the share of a call that was cancelled after its write', async () => {
    const controller = new AbortController();
    const stall = f.stack.proxy.inject({
      kind: 'delay-reply',
      on: { write: true, pk: /cancelled/ },
      times: 1,
    });
    const { signal } = controller;
    const call = failure(f.tallylock.withQuota('seats', 'cancelled', 'ann', () => {}, { signal }));
    await stall.struck;
    await eventually(async () => (await entries('cancelled')).length === 1);
    controller.abort();
    expect(await call).toBe(signal.reason);
    await stall.clear();
    await eventually(async () => expect(await entries('cancelled')).toEqual([]));
  });

  test.concurrent('counts slow work after all while there is room', async () => {
    await f.tallylock.withQuota('seats', 'slow', 'ann', () => untilLapsed('slow'), { ttlMs: 1000 });
    expect(await entries('slow')).toEqual([{ id: 'ann', amount: 1, lapsesInMs: undefined }]);
  });

  test.concurrent('hands back the result of slow work whose room has gone', async () => {
    const work = async () => {
      await untilLapsed('gone');
      await f.tallylock.counters.add('seats', 'gone', 'bo', { amount: 2 });
      return 'seat 14';
    };
    const error = await failure(
      f.tallylock.withQuota('seats', 'gone', 'ann', work, { ttlMs: 1000 }),
    );
    expect(error).toBeInstanceOf(ReservationLapsedError);
    expect(error).toMatchObject({ result: 'seat 14' });
  });
});

test('an add says whether it made the entry', async () => {
  const add = (id: string) => f.tallylock.counters.add('seats', 'made', id, { amount: 2 });
  expect([await add('ann'), await add('ann'), await add('bo')]).toMatchObject([
    { admitted: true, created: true },
    { admitted: true, created: false },
    { admitted: false, created: false },
  ]);
});

test('adds, lists past one page, and removes', async () => {
  const { counters } = f.tallylock;
  const ids = Array.from({ length: 101 }, (_, index) => `file-${index}`);
  await Promise.all(ids.map((id) => counters.add('files', 'acme', id)));
  const listed = await Array.fromAsync(counters.list('files', 'acme'), ({ id }) => id);
  expect(listed.sort()).toEqual(ids.sort());
  expect(await counters.remove('files', 'acme', 'file-0')).toBe(true);
  expect(await counters.remove('files', 'acme', 'never')).toBe(false);
  expect(await counters.confirm('files', 'acme', 'never')).toBe(false);
  expect(await counters.get('files', 'acme')).toMatchObject({ bestEffort: 100, limit: undefined });
});

test('sums a tally, also as the first call of a client, and never rounds it', async () => {
  const { counters } = f.connect();
  await counters.increment('views', 'home');
  await counters.increment('views', 'home', -5);
  expect(await counters.get('views', 'home')).toMatchObject({ used: -4 });
  expect(await failure(counters.increment('views', 'home', 0.5))).toMatchObject({
    code: 'invalid_argument',
  });
  await counters.increment('views', 'huge', Number.MAX_SAFE_INTEGER);
  await counters.increment('views', 'huge', 2);
  expect(await failure(counters.get('views', 'huge'))).toMatchObject({ code: 'out_of_range' });
});

test('takes numbers and blocks from a sequence', async () => {
  const next = (count?: number) => f.tallylock.counters.next('tickets', 'desk', count);
  expect([await next(), await next(10), await next()]).toEqual([1, 2, 12]);
});
