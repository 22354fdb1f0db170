// How a hold ends, as its holder and the next owner are told.
import { afterAll, beforeAll, describe, expect, test } from '@jest/globals';
import { startCuttingProxy, type CuttingProxy } from '../rig/cutting-proxy.ts';
import { ROOT, startNode } from '../rig/processes.ts';
import { manifest } from '../rig/stack.ts';
import { aborted, failure, useSidecar } from './fixture.ts';

const f = useSidecar([
  manifest('Lock', 'orders'),
  manifest('Lock', 'delayed', { lockDelay: '1h' }),
  manifest('Lock', 'hourly', { minInterval: '1h' }),
]);

const state = (key: string, lock = 'orders') => f.tallylock.locks.inspect(lock, key);

test.concurrent.each([
  ['is killed', "process.kill(process.pid, 'SIGKILL')"],
  ['exits', 'process.exit()'],
  ['closes its client', 'tallylock.close()'],
])('a holder that %s ends uncleanly, and lockDelay applies', async (key, end) => {
  const code = `
    const { Tallylock } = await import(${JSON.stringify(`${ROOT}client/index.ts`)});
    const tallylock = new Tallylock({ address: '${f.sidecar.address}', retryMs: 30_000 });
    await tallylock.lock('delayed', '${key}', { owner: 'ann' });
    ${end};`;
  expect(await startNode(['--input-type=module', '-e', code]).exited).toMatchObject({ stderr: '' });
  await f.untilCount('holders', 0, 'delayed', key);
  expect(await f.tallylock.tryLock('delayed', key)).toBeUndefined();
  expect(await f.tallylock.locks.reopen('delayed', key)).toBe(true);
  await using next = await f.tallylock.lock('delayed', key, { waitMs: 0 });
  expect(next.grants[0].unclean).toMatchObject({ owner: 'ann' });
});

describe('after its connection broke, a holder', () => {
  let proxy: CuttingProxy;
  beforeAll(async () => void (proxy = await startCuttingProxy(f.sidecar.address)));
  afterAll(() => proxy.close());

  const connect = () => f.connect({ address: proxy.address, retryMs: 2_000 });

  test.each(['mine', undefined])('is told lost if another came between (%s)', async (value) => {
    const key = `between-${value}`;
    const hold = await connect().lock('orders', key);
    proxy.cut();
    await f.tallylock.withLock('orders', key, (next) => next.setValue('theirs'));
    expect(await hold.release(value)).toBe('lost');
    expect(await state(key)).toMatchObject({ value: 'theirs' });
  });

  test('is told lost also if it has not heard of the break', async () => {
    const hold = await connect().lock('orders', 'unheard');
    proxy.cut('sidecar');
    await f.tallylock.withLock('orders', 'unheard', () => {});
    expect(hold.loss).toBeUndefined();
    expect(await hold.release()).toBe('lost');
  });

  test('is told expired if nobody came between, and its value is stored', async () => {
    const hold = await connect().lock('orders', 'alone');
    proxy.cut();
    await aborted(hold.signal);
    await f.untilCount('holders', 0, 'orders', 'alone');
    expect(await hold.release('mine')).toBe('expired');
    expect(await state('alone')).toMatchObject({ value: 'mine' });
  });

  test.each([
    ['release', 'expired', 'mine'],
    ['dispose', 'lost', undefined],
  ])('that gave its value to setValue can %s, and is told %s', async (key, told, value) => {
    const hold = await connect().lock('orders', key);
    hold.setValue('mine');
    proxy.cut();
    await aborted(hold.signal);
    await f.untilCount('holders', 0, 'orders', key);
    const ending = key === 'release' ? hold.release() : hold[Symbol.asyncDispose]();
    expect(await ending.catch((error) => error.code)).toBe(told);
    expect((await state(key)).value).toBe(value);
  });

  test('that led leaves no value', async () => {
    const resign = new AbortController();
    const work = async ({ hold, signal }) => {
      hold.setValue('mine');
      proxy.cut();
      await aborted(signal);
      await f.untilCount('holders', 0, 'orders', 'led');
      resign.abort();
    };
    await connect().lead('orders', 'led', work, { signal: resign.signal });
    expect((await state('led')).value).toBeUndefined();
  });

  test('whose work had ended fails only if it has a value to store', async () => {
    const end = async (key: string, value?: string) => {
      proxy.refusing = false;
      return connect().withLock('orders', key, (hold) => {
        if (value) hold.setValue(value);
        proxy.refusing = true;
        proxy.arm({ message: 1, when: 'before' });
        return 'done';
      });
    };
    expect(await end('plain')).toBe('done');
    expect(await failure(end('valued', 'mine'))).toMatchObject({ code: 'unavailable' });
    proxy.refusing = false;
  });
});

describe('a release', () => {
  test('keeps the key closed for as long as it says, in place of minInterval', async () => {
    await f.tallylock.withLock('hourly', 'open', (hold) => hold.setClosedFor(0));
    const hold = await f.tallylock.lock('hourly', 'open', { waitMs: 0 });
    await hold.release(undefined, { closedForMs: 86_400_000 });
    expect((await state('open', 'hourly')).closedForMs).toBeGreaterThan(80_000_000);
    const reopen = () => f.tallylock.locks.reopen('hourly', 'open');
    expect([await reopen(), await reopen()]).toEqual([true, false]);
  });

  test('after failed work still leaves the key open, if the work said so', async () => {
    const error = new Error('try again');
    const call = f.tallylock.withLock('hourly', 'failed', (hold) => {
      hold.setClosedFor(0);
      throw error;
    });
    expect(await failure(call)).toBe(error);
    expect(await state('failed', 'hourly')).toMatchObject({ closedForMs: 0 });
  });

  test('that is unused closes nothing', async () => {
    const hold = await f.tallylock.lock('hourly', 'unused');
    expect(await hold.release(undefined, { unused: true })).toBe('released');
    expect(await state('unused', 'hourly')).toMatchObject({ closedForMs: 0 });
  });

  test('that is unused refuses a value from setValue, and frees the key', async () => {
    const hold = await f.tallylock.lock('orders', 'unused');
    hold.setValue('mine');
    const refusal = await failure(hold.release(undefined, { unused: true }));
    expect(refusal).toMatchObject({ code: 'invalid_argument' });
    expect(await state('unused')).toMatchObject({ holders: [], value: undefined });
  });

  test('is told lost if the hold was released from elsewhere, and another came', async () => {
    const hold = await f.tallylock.lock('orders', 'elsewhere');
    await f.connect().locks.release(hold.id);
    await f.tallylock.withLock('orders', 'elsewhere', (next) => next.setValue('theirs'));
    expect(await hold.release()).toBe('lost');
  });

  test('of a hold that one requestId got twice is a repeat', async () => {
    const take = () => f.tallylock.lock('orders', 'twice', { requestId: 'job-1' });
    const [first, second] = [await take(), await take()];
    expect(await first.release()).toBe('released');
    await aborted(second.signal);
    expect(await second.release()).toBe('released');
  });

  test('that has happened takes no value in silence', async () => {
    const hold = await f.tallylock.lock('orders', 'late');
    expect([await hold.release('a'), await hold.release('a')]).toEqual(['released', 'released']);
    const late = [() => hold.release('b'), () => hold.publish('b'), async () => hold.setValue('b')];
    for (const call of late) {
      expect(await failure(call())).toMatchObject({ code: 'failed_precondition' });
    }
    expect(await state('late')).toMatchObject({ value: 'a', version: 1 });
  });
});

test('publish shows a value while the hold lasts, and throws once it is lost', async () => {
  const hold = await f.tallylock.locks.acquire('orders', 'leader');
  await hold.publish('10.0.0.7');
  expect(await state('leader')).toMatchObject({ holders: [{}], value: '10.0.0.7' });
  await f.tallylock.locks.revoke({
    lock: 'orders',
    key: 'leader',
    fencingToken: hold.fencingToken,
  });
  expect(await failure(hold.publish('10.0.0.8'))).toMatchObject({ code: 'lost' });
  expect(await state('leader')).toMatchObject({ value: '10.0.0.7' });
});
