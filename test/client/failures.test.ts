// What the client does when its sidecar freezes, dies, restarts or is not there.
import { setTimeout as sleep } from 'node:timers/promises';
import { build } from 'esbuild';
import { expect, test } from '@jest/globals';
import { SidecarUnreachableError, Tallylock, withOwner } from '../../client/index.ts';
import { eventually } from '../rig/eventually.ts';
import { freePort } from '../rig/ports.ts';
import { ROOT } from '../rig/processes.ts';
import { manifest } from '../rig/stack.ts';
import { aborted, failure, useSidecar } from './fixture.ts';

const f = useSidecar([
  manifest('Lock', 'orders'),
  manifest('Lock', 'brief', { ttl: '1s', maxHold: '3s' }),
  manifest('Counter', 'seats'),
  manifest('Counter', 'views', { type: 'Tally' }),
]);

const SHORT_SESSION = ['--session-ttl', '4s'];

test.concurrent(
  'a frozen sidecar aborts the signal before the next grant, and its late grant is checked',
  async () => {
    const sidecar = await f.stack.startSidecar({ args: SHORT_SESSION });
    const events: string[] = [];
    const tallylock = f.connect({ address: sidecar.address });
    const call = tallylock.withLock('orders', 'frozen', async (hold) => {
      const firstDeadline = hold.validUntil;
      await eventually(() => hold.validUntil > firstDeadline);
      hold.signal.addEventListener('abort', () => events.push('aborted'));
      sidecar.signal('SIGSTOP');
      await f.tallylock.withLock('orders', 'frozen', () => events.push('granted'), {
        owner: 'next',
      });
    });
    expect(await failure(call)).toMatchObject({ code: 'lost', reason: 'expired' });
    expect(events).toEqual(['aborted', 'granted']);

    // For all that the client can tell, this grant was on its way for longer than it was valid.
    const late = tallylock.locks.acquire('orders', 'late', { ttlMs: 2_000 });
    await sleep(2_100);
    sidecar.signal('SIGCONT');
    expect((await late).validForMs).toBeGreaterThan(0);
  },
);

test.concurrent('a hold outlasts its first validity, and ends at maxHold', async () => {
  const sidecar = await f.stack.startSidecar({ args: SHORT_SESSION });
  const tallylock = f.connect({ address: sidecar.address });
  const capped = failure(tallylock.withLock('brief', 'capped', ({ signal }) => aborted(signal)));
  await tallylock.withLock('orders', 'long', async (hold) => {
    await sleep(hold.validForMs + 500);
    expect(hold.signal.aborted).toBe(false);
  });
  expect(await capped).toMatchObject({ reason: expect.stringMatching(/^(max-hold|expired)$/) });
});

test.concurrent(
  'across a restart, attached holds are lost and everything else carries on',
  async () => {
    const args = ['--grpc-port', String(await freePort()), ...SHORT_SESSION];
    const sidecar = await f.stack.startSidecar({ args });
    const tallylock = f.connect({ address: sidecar.address, retryMs: 50_000 });
    const blocker = await f.tallylock.lock('orders', 'line');
    const attached = await tallylock.lock('orders', 'attached');
    const timed = await tallylock.locks.acquire('orders', 'timed', { ttlMs: 600_000 });
    const watch = tallylock.locks.watch('orders', 'timed');
    await watch.next();
    const waiter = tallylock.withLock('orders', 'line', (hold) => hold.grants[0].depth, {
      waitMs: 50_000,
    });
    await f.untilCount('waiters', 1, 'orders', 'line');

    // These writes apply, and the sidecar dies before it hears so.
    const stall = (on: object) =>
      f.stack.proxy.inject({
        kind: 'delay-reply',
        on: { caller: sidecar.name, write: true, ...on },
      });
    const stalls = [/stalled-timed/, /stalled-attached/].map((pk) => stall({ pk }));
    stalls.push(stall({ pk: /seats/ }), stall({ pk: /views/ }));
    const retried = Promise.all([
      tallylock.locks.acquire('orders', 'stalled-timed', { ttlMs: 600_000 }),
      tallylock.withLock('orders', 'stalled-attached', () => 'ran'),
      tallylock.counters.add('seats', 'team', 'ann'),
    ]);
    const increment = failure(tallylock.counters.increment('views', 'home'));
    await Promise.all(stalls.map(({ struck }) => struck));
    await sidecar.stop('SIGKILL');
    await Promise.all(stalls.map((one) => one.clear()));

    await aborted(attached.signal);
    expect(attached.loss).toMatchObject({ reason: 'disconnected' });
    expect(await increment).toMatchObject({ code: 'unavailable' });
    const duringOutage = tallylock.counters.increment('views', 'home', 10);
    await f.stack.startSidecar({ args });

    const [stalledTimed, ran, admission] = await retried;
    expect([stalledTimed.grants[0].depth, ran, admission.admitted]).toEqual([1, 'ran', true]);
    expect(await Array.fromAsync(tallylock.counters.list('seats', 'team'))).toHaveLength(1);
    await duringOutage;
    expect(await tallylock.counters.get('views', 'home')).toMatchObject({ used: 11 });

    await blocker.release();
    expect(await waiter).toBe(1);
    expect(await timed.release()).toBe('released');
    for await (const { holders } of watch) if (holders.length === 0) break;
    await f.untilCount('holders', 0, 'orders', 'line');
  },
);

test.concurrent(
  'of three candidates one leads at a time, and a lost term is fought again',
  async () => {
    const resign = new AbortController();
    const terms: string[] = [];
    const losses: string[] = [];
    const candidates = withOwner('one trace', () =>
      ['a', 'b', 'c'].map((name) =>
        f.tallylock.lead(
          'orders',
          'leader',
          async ({ hold, signal }) => {
            terms.push(hold.owner);
            await aborted(signal);
            signal.throwIfAborted();
          },
          { name, signal: resign.signal, onError: (error) => losses.push(error.code) },
        ),
      ),
    );
    for (let term = 1; term <= 2; term++) {
      await eventually(() => terms.length >= term);
      await f.untilCount('waiters', 2, 'orders', 'leader');
      expect(terms).toHaveLength(term);
      if (term === 1) await f.tallylock.locks.revoke({ owner: terms[0] });
    }
    resign.abort();
    await Promise.all(candidates);
    expect(terms[0][0]).not.toBe(terms[1][0]);
    expect(losses).toEqual(['lost']);
    await f.untilCount('holders', 0, 'orders', 'leader');
  },
);

test.concurrent('a campaign ends on an undeclared Lock, or when the work fails', async () => {
  expect(await failure(f.tallylock.lead('nope', 'k', () => {}))).toMatchObject({
    code: 'not_found',
  });
  const error = new Error('bug');
  expect(await failure(f.tallylock.lead('orders', 'k', () => Promise.reject(error)))).toBe(error);
  expect(await f.tallylock.locks.inspect('orders', 'k')).toMatchObject({ holders: [] });
});

test.concurrent(
  'without a sidecar, each kind of call says where it looked and what to do',
  async () => {
    const address = `127.0.0.1:${await freePort()}`;
    const tallylock = f.connect({ address });
    const calls = [
      tallylock.withLock('orders', 'k', () => {}, { waitMs: Infinity }),
      tallylock.locks.watch('orders', 'k').next(),
      tallylock.counters.get('seats', 'k'),
      tallylock.counters.increment('views', 'k'),
    ];
    for (const error of await Promise.all(calls.map(failure))) {
      expect(error).toBeInstanceOf(SidecarUnreachableError);
      expect(error.message).toContain(`at ${address}. Start one with "tallylock dev"`);
    }
  },
);

test.each(['', 'localhost', 'http://localhost:1', 'localhost:99999', 'unix:'])(
  'the address %j is refused at once',
  (address) => {
    expect(() => new Tallylock({ address })).toThrow('give HOST:PORT or unix:PATH');
  },
);

test('the client loads only gRPC, protobuf and the OpenTelemetry API', async () => {
  const { metafile } = await build({
    absWorkingDir: ROOT,
    entryPoints: ['client/index.ts'],
    bundle: true,
    packages: 'external',
    platform: 'node',
    metafile: true,
    write: false,
  });
  const loaded = Object.values(metafile.inputs)
    .flatMap(({ imports }) => imports.map(({ path }) => /^(@[^/]+\/)?[^/:]+/.exec(path)?.[0]))
    .filter((name) => name !== 'node');
  expect([...new Set(loaded)].sort()).toEqual([
    '@bufbuild/protobuf',
    '@grpc/grpc-js',
    '@opentelemetry/api',
    'client',
    'proto',
  ]);
});
