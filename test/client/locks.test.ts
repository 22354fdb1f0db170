import 'reflect-metadata';
import { readFileSync } from 'node:fs';
import { setImmediate as turn, setTimeout as sleep } from 'node:timers/promises';
import { DynamoDB } from '@aws-sdk/client-dynamodb';
import { describe, expect, test } from '@jest/globals';
import {
  currentHold,
  DeadlockError,
  LockBusyError,
  LockLostError,
  TooSoonError,
  withOwner,
} from '../../client/index.ts';
import { eventually } from '../rig/eventually.ts';
import { ROOT } from '../rig/processes.ts';
import { manifest } from '../rig/stack.ts';
import { aborted, failure, useSidecar } from './fixture.ts';

const f = useSidecar([
  manifest('Lock', 'orders'),
  manifest('Lock', 'listed'),
  manifest('Lock', 'jobs', { minInterval: '1h' }),
  manifest('Lock', 'pool', { permits: 5, groupPermits: { batch: 3 } }),
]);

describe('withLock', () => {
  test('runs callers one at a time, each with a larger token', async () => {
    const tokens: number[] = [];
    let inside = 0;
    const call = () =>
      f.tallylock.withLock('orders', 'turns', async ({ fencingToken }) => {
        inside++;
        await turn();
        tokens.push(fencingToken);
        return inside--;
      });
    expect(await Promise.all(Array.from({ length: 8 }, call))).toEqual(Array(8).fill(1));
    expect(tokens).toEqual([...new Set(tokens)].sort((a, b) => a - b));
  });

  test('releases when the work throws, passes its error on, and stores no value', async () => {
    const error = new Error('out of stock');
    const call = f.tallylock.withLock('orders', 'throws', (hold) => {
      hold.setValue('half done');
      throw error;
    });
    expect(await failure(call)).toBe(error);
    const state = await f.tallylock.locks.inspect('orders', 'throws');
    expect(state).toMatchObject({ holders: [], value: undefined });
  });

  test('leaves a value for the next holder, also an empty one', async () => {
    for (const [index, value] of ['paid', ''].entries()) {
      await f.tallylock.withLock('orders', 'value', (hold) => hold.setValue(value));
      const grant = await f.tallylock.withLock('orders', 'value', (hold) => hold.grants[0]);
      expect(grant).toMatchObject({ value, version: index + 1 });
    }
  });

  test('frees the key when its value is refused', async () => {
    const call = f.tallylock.withLock('orders', 'big', (hold) => hold.setValue('x'.repeat(5000)));
    expect(await failure(call)).toMatchObject({ code: 'invalid_argument' });
    await f.untilCount('holders', 0, 'orders', 'big');
  });

  test.concurrent('throws on loss even if the work returns, and refuses nested locks', async () => {
    let nested: unknown;
    const call = f.tallylock.withLock('orders', 'revoked', async ({ fencingToken, signal }) => {
      await f.tallylock.locks.revoke({ lock: 'orders', key: 'revoked', fencingToken });
      await aborted(signal);
      nested = await failure(f.tallylock.lock('orders', 'revoked-nested'));
      return 'done';
    });
    const error = await failure(call);
    expect(error).toBeInstanceOf(LockLostError);
    expect(error).toMatchObject({ reason: 'revoked', lock: 'orders', keys: ['revoked'] });
    expect(nested).toBe(error);
  });

  test('keeps the error of work that failed after a loss as the cause', async () => {
    const cause = new Error('aborted query');
    const call = f.tallylock.withLock('orders', 'cause', async ({ owner }) => {
      await f.tallylock.locks.revoke({ owner, lock: 'orders' });
      throw cause;
    });
    expect(await failure(call)).toMatchObject({ code: 'lost', cause });
  });

  test('a cancelled wait leaves the line and never runs', async () => {
    await using _held = await f.tallylock.lock('orders', 'cancel');
    const controller = new AbortController();
    const options = { signal: controller.signal, waitMs: Infinity };
    const waiting = failure(f.tallylock.withLock('orders', 'cancel', () => 'ran', options));
    await f.untilCount('waiters', 1, 'orders', 'cancel');
    controller.abort(new Error('the user left'));
    expect(await waiting).toBe(controller.signal.reason);
    await f.untilCount('waiters', 0, 'orders', 'cancel');
  });
});

describe('refusals', () => {
  test('busy names the holder, harmlessly', async () => {
    await using held = await f.tallylock.lock('orders', 'a\u001b[2J\u009b', { owner: 'first' });
    const error = await failure(f.tallylock.lock('orders', ['free', ...held.keys], { waitMs: 50 }));
    expect(error).toBeInstanceOf(LockBusyError);
    expect(error).toMatchObject({ key: held.keys[0], holders: [{ owner: 'first', depth: 1 }] });
    expect(error.message).toMatch(/is busy: held for .*s by "first" on "sidecar-1"$/);
    expect(error.message).not.toMatch(/\p{Control}/u);
    expect(await f.tallylock.tryLock('orders', held.keys)).toBeUndefined();
  });

  test('too soon tells how long to wait', async () => {
    await f.tallylock.withLock('jobs', 'hourly', () => {});
    const error = await failure(f.tallylock.lock('jobs', 'hourly', { waitMs: 0 }));
    expect(error).toBeInstanceOf(TooSoonError);
    expect((error as TooSoonError).retryAfterMs).toBeGreaterThan(3_500_000);
    expect(await f.tallylock.tryLock('jobs', 'hourly')).toBeUndefined();
  });

  test.concurrent('a deadlock has one victim, who is shown the cycle', async () => {
    const holds = await Promise.all(['x', 'y'].map((key) => f.tallylock.lock('orders', key)));
    const outcomes = await Promise.allSettled(
      holds.map((hold, index) =>
        hold
          .run(() => f.tallylock.withLock('orders', holds[1 - index].keys, () => {}))
          .finally(() => hold.release()),
      ),
    );
    const errors = outcomes.flatMap((one) => (one.status === 'rejected' ? [one.reason] : []));
    expect(errors).toEqual([expect.any(DeadlockError)]);
    expect(errors[0].cycle.map(({ key }) => key).sort()).toEqual(['x', 'y']);
  });

  test('an ended outer hold refuses the call that names it', async () => {
    const outer = await f.tallylock.locks.acquire('orders', 'outer');
    await outer.release();
    const error = await failure(f.tallylock.lock('orders', 'inner', { within: outer.id }));
    expect(error).toMatchObject({ code: 'lost', reason: 'outer' });
  });

  test.each([
    ['order', 'k', {}, 'not_found', /"order" is not declared.*orders/],
    ['orders', '', {}, 'invalid_argument', /key.* is empty/],
    ['orders', undefined, {}, 'invalid_argument', /key is undefined; give a string/],
    ['orders', ['a', 7], {}, 'invalid_argument', /key is 7; give a string/],
    ['orders', '\ud800', {}, 'invalid_argument', /well-formed Unicode/],
    ['orders', 'k', { waitMs: NaN }, 'invalid_argument', /waitMs is NaN/],
    ['orders', 'k', { waitMs: '5s' }, 'invalid_argument', /waitMs is "5s"/],
    ['orders', 'k', { mode: 'read' }, 'invalid_argument', /exclusive or shared/],
    ['orders', 'k', { priority: 1.5 }, 'invalid_argument', /priority is 1.5/],
    ['pool', 'k', { permits: 1.5 }, 'invalid_argument', /permits is 1.5/],
  ])('Lock %j with key %j and %j is %s', async (lock, key, options, code, message) => {
    const error = await failure(f.tallylock.lock(lock, key, options));
    expect(error).toMatchObject({ code, message: expect.stringMatching(message) });
  });
});

test('passes on modes, permits, groups and priorities', async () => {
  await using _reader = await f.tallylock.lock('orders', 'read', { mode: 'shared' });
  await using second = await f.tallylock.lock('orders', 'read', { mode: 'shared', waitMs: 0 });
  expect(second.grants[0].mode).toBe('shared');

  const batch = await f.tallylock.lock('pool', 'db', { permits: 3, group: 'batch' });
  const next = f.tallylock.withLock('pool', 'db', () => {}, { group: 'batch', priority: 9 });
  await f.untilCount('waiters', 1, 'pool', 'db');
  expect(await f.tallylock.locks.inspect('pool', 'db')).toMatchObject({
    holders: [{ permits: 3, group: 'batch', attached: true }],
    waiters: [{ permits: 1, group: 'batch', priority: 9, pod: 'sidecar-1' }],
  });
  expect([await batch.release(), await batch.release()]).toEqual(['released', 'released']);
  await next;
});

test('a decorated method keeps its this, and locks the keys of its arguments', async () => {
  class Accounts {
    readonly bank = 'north';

    @f.tallylock.locked('orders', (from: string, to: string) => [from, to])
    async transfer(from: string, to: string, amount: number) {
      return [this.bank, amount, currentHold()?.keys, await this.depth(to), from];
    }

    @f.tallylock.locked('orders', (id: string) => id)
    async depth(_id: string) {
      return currentHold()?.grants[0].depth;
    }
  }
  expect(await new Accounts().transfer('p', 'q', 5)).toEqual(['north', 5, ['p', 'q'], 2, 'p']);
  expect(await new Accounts().depth('q')).toBe(1);
});

test('a decorated method keeps its name, and the marks of other decorators', () => {
  const mark = (method) => {
    Reflect.defineMetadata('roles', ['admin'], method);
    return Object.assign(method, { route: '/purge' });
  };
  class Jobs {
    @f.tallylock.locked('orders', 'purge')
    @mark
    async standard(_before: Date) {}

    async experimental(_before: Date) {}
  }
  const { prototype } = Jobs;
  const decorators = [
    f.tallylock.locked('orders', 'purge'),
    (_, __, { value }) => void mark(value),
  ];
  const descriptor = Object.getOwnPropertyDescriptor(prototype, 'experimental');
  const { value } = Reflect.decorate(decorators, prototype, 'experimental', descriptor);
  for (const [name, method] of Object.entries({
    standard: prototype.standard,
    experimental: value,
  })) {
    expect([method.name, method.length, method.route]).toEqual([name, 1, '/purge']);
    expect(Reflect.getMetadata('roles', method)).toEqual(['admin']);
  }
});

describe('the branches of one request', () => {
  /** How many are inside at once, when the first ones stay until the rest stand in line. */
  async function mostInside(lock: string, branches: number, room: number, options = {}) {
    const gate = Promise.withResolvers<void>();
    let [inside, most] = [0, 0];
    const work = async () => {
      most = Math.max(most, ++inside);
      await gate.promise.then(() => sleep(1));
      inside--;
    };
    const branch = () => f.tallylock.withLock(lock, 'branches', work, options);
    const all = withOwner('request', () => Promise.all(Array.from({ length: branches }, branch)));
    await eventually(() => inside >= room);
    await eventually(async () => {
      const { waiters } = await f.tallylock.locks.inspect(lock, 'branches');
      return waiters.length > 0 || inside === branches;
    });
    gate.resolve();
    await all;
    return most;
  }

  test('share a lock, unless they ask with reentrant: false', async () => {
    expect(await mostInside('orders', 4, 4)).toBe(4);
    expect(await mostInside('orders', 4, 1, { reentrant: false })).toBe(1);
  });

  test('take a permit each on the example semaphore', async () => {
    const examples = readFileSync(`${ROOT}examples/manifests/more-locks.yaml`, 'utf8');
    await f.stack.apply(examples.split('---')[0]);
    await eventually(() => f.tallylock.locks.inspect('connections', 'branches'));
    expect(await mostInside('connections', 25, 10)).toBe(10);
  });
});

describe('a timed hold', () => {
  test('is renewed, checked and released by its id', async () => {
    const { locks } = f.tallylock;
    const hold = await locks.acquire('orders', 'timed', { ttlMs: 60_000 });
    await hold.renew(600_000);
    expect(hold.validForMs).toBeGreaterThan(500_000);
    const ownership = { lock: 'orders', key: 'timed', fencingToken: hold.fencingToken };
    expect(await locks.check(ownership)).toMatchObject({ held: true });
    expect(await locks.check(hold.id, { minValidForMs: 900_000 })).toMatchObject({ held: false });
    expect((await locks.renew(hold.id, 1_000_000)).validForMs).toBeGreaterThan(900_000);
    expect(await locks.release(hold.id)).toBe('released');
    expect(await failure(hold.renew())).toBeInstanceOf(LockLostError);
  });

  test.concurrent(
    'aborts its signal by itself, and its release tells that it had expired',
    async () => {
      const hold = await f.tallylock.locks.acquire('orders', 'lapses', { ttlMs: 1_500 });
      await aborted(hold.signal);
      expect(hold.signal.reason).toMatchObject({ reason: 'expired' });
      await f.tallylock.withLock('orders', 'lapses', (next) => {
        expect(next.grants[0].unclean).toMatchObject({ reason: 'expired', owner: hold.owner });
      });
      expect(await hold.release()).toBe('lost');
    },
  );

  test('can still be released after its value was refused', async () => {
    const hold = await f.tallylock.locks.acquire('orders', 'second-try');
    expect(await failure(hold.release('x'.repeat(5000)))).toMatchObject({
      code: 'invalid_argument',
    });
    expect(await hold.release('short')).toBe('released');
  });

  test.each(['job-1', undefined])('of owner %s is found again by its request id', async (owner) => {
    const [key, options] = [`repeat-${owner}`, { owner, requestId: 'step-1', waitMs: 0 }];
    const first = await f.tallylock.locks.acquire('orders', key, options);
    const again = await f.connect().locks.acquire('orders', key, options);
    expect([again.id, again.grants[0].depth]).toEqual([first.id, 1]);
    const overJson = await fetch(`${f.sidecar.httpUrl}/tallylock.v1.LockService/Acquire`, {
      method: 'POST',
      headers: { 'content-type': 'application/json' },
      body: JSON.stringify({ lock: 'orders', keys: [key], owner, requestId: 'step-1' }),
    });
    expect(await overJson.json()).toMatchObject({ hold: first.id });

    await first.release();
    const late = await failure(f.tallylock.locks.acquire('orders', key, options));
    expect(late).toMatchObject({ code: 'lost' });
  });
});

test("a guard fits the SDK's transaction, and fails once the hold has ended", async () => {
  const dynamo = new DynamoDB(f.stack.aws);
  const TransactItems = await f.tallylock.withLock('orders', 'guard', async (hold) => {
    const items = await hold.guard();
    await dynamo.transactWriteItems({ TransactItems: items });
    return items;
  });
  const error = await failure(dynamo.transactWriteItems({ TransactItems }));
  dynamo.destroy();
  expect(error.name).toBe('TransactionCanceledException');
});

test('list gives the held keys, and watch follows one until its signal aborts', async () => {
  const controller = new AbortController();
  const watch = f.tallylock.locks.watch('listed', 'a', { signal: controller.signal });
  expect((await watch.next()).value).toMatchObject({ holders: [] });
  await using hold = await f.tallylock.lock('listed', ['a', 'b']);
  expect((await watch.next()).value).toMatchObject({ holders: [{ owner: hold.owner }] });
  const keys = await Array.fromAsync(f.tallylock.locks.list('listed'), ({ key }) => key);
  expect(keys.sort()).toEqual(['a', 'b']);
  const last = watch.next();
  controller.abort();
  expect(await last).toEqual({ done: true, value: undefined });
  expect(await failure(f.tallylock.locks.watch('nope', 'a').next())).toMatchObject({
    code: 'not_found',
  });
});

test('closing a client ends its holds and refuses its calls', async () => {
  const client = f.connect();
  const hold = await client.lock('orders', 'closed');
  const timed = await client.locks.acquire('orders', 'closed-timed');
  client.close();
  await aborted(hold.signal);
  expect(await failure(timed.release())).toMatchObject({ code: 'canceled' });
  await f.untilCount('holders', 0, 'orders', 'closed');
  expect(await failure(client.lock('orders', 'closed'))).toMatchObject({ code: 'canceled' });
});
