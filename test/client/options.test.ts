// What plain JavaScript can pass, and the types would have refused.
import { afterEach, describe, expect, jest, test } from '@jest/globals';
import { Tallylock } from '../../client/index.ts';
import { manifest } from '../rig/stack.ts';
import { failure, useSidecar } from './fixture.ts';

const f = useSidecar([
  manifest('Lock', 'orders'),
  manifest('Lock', 'hourly', { minInterval: '1h' }),
  manifest('Counter', 'seats'),
  manifest('Counter', 'views', { type: 'Tally' }),
  manifest('Counter', 'tickets', { type: 'Sequence' }),
]);

const emitWarning = jest.spyOn(process, 'emitWarning').mockImplementation(() => {});
const warnings = () => emitWarning.mock.calls.map(([message]) => message);
afterEach(() => void emitWarning.mockClear());

const nothing = () => {};
const timed = (key) => f.tallylock.locks.acquire('orders', key);

/** Each call that takes options, on a key of its own. */
const CALLS = {
  'new Tallylock': async (_, options) => new Tallylock(options).close(),
  withLock: (key, options) => f.tallylock.withLock('orders', key, nothing, options),
  lock: (key, options) => f.tallylock.lock('orders', key, options),
  tryLock: (key, options) => f.tallylock.tryLock('orders', key, options),
  locked: async (key, options) => f.tallylock.locked('orders', key, options),
  lead: (key, options) => f.tallylock.lead('orders', key, nothing, options),
  withQuota: (key, options) => f.tallylock.withQuota('seats', key, 'a', nothing, options),
  release: async (key, options) => (await timed(key)).release(undefined, options),
  'locks.acquire': (key, options) => f.tallylock.locks.acquire('orders', key, options),
  'locks.release': async (key, options) =>
    f.tallylock.locks.release((await timed(key)).id, undefined, options),
  'locks.check': async (key, options) => f.tallylock.locks.check((await timed(key)).id, options),
  'locks.inspect': (key, options) => f.tallylock.locks.inspect('orders', key, options),
  'locks.list': (_, options) => f.tallylock.locks.list('orders', options).next(),
  'locks.watch': (key, options) => f.tallylock.locks.watch('orders', key, options).next(),
  'locks.revoke': (key, options) => f.tallylock.locks.revoke({ owner: key }, options),
  'locks.reopen': (key, options) => f.tallylock.locks.reopen('orders', key, options),
  'counters.add': (key, options) => f.tallylock.counters.add('seats', key, 'a', options),
  'counters.remove': (key, options) => f.tallylock.counters.remove('seats', key, 'a', options),
  'counters.confirm': (key, options) => f.tallylock.counters.confirm('seats', key, 'a', options),
  'counters.get': (key, options) => f.tallylock.counters.get('seats', key, options),
  'counters.list': (key, options) => f.tallylock.counters.list('seats', key, options).next(),
  'counters.listKeys': (_, options) => f.tallylock.counters.listKeys('seats', options).next(),
  'counters.addAll': (key, options) =>
    f.tallylock.counters.addAll([{ counter: 'seats', key, id: 'a' }], options),
  'counters.resize': async (key, options) => {
    await f.tallylock.counters.add('seats', key, 'a');
    return f.tallylock.counters.resize('seats', key, 'a', 2, options);
  },
  'counters.increment': (key, options) => f.tallylock.counters.increment('views', key, 1, options),
  'counters.next': (key, options) => f.tallylock.counters.next('tickets', key, 1, options),
};

describe.each(Object.entries(CALLS))('%s', (name, call) => {
  test('throws on options that are not an object', async () => {
    const given = [50, 'shared', true, null, [], nothing, AbortSignal.abort(), Promise.resolve({})];
    for (const [index, options] of given.entries()) {
      expect(await failure(call(`${name}-${index}`, options))).toMatchObject({
        code: 'invalid_argument',
        message: expect.stringContaining(`the options argument of ${name} is `),
      });
    }
  });

  test('warns once of an option that it does not know, and goes on', async () => {
    await call(`${name}-first`, { colour: 'red', size: undefined });
    await call(`${name}-second`, { colour: 'blue' });
    expect(warnings()).toEqual([
      expect.stringContaining(`${name} ignores the option "colour"; it takes `),
    ]);
  });
});

test.each([
  ['locks.acquire', { ttl: 600_000 }, 'did you mean ttlMs?'],
  ['locks.acquire', { TTL_MS: 1 }, 'did you mean ttlMs?'],
  ['withLock', { wait: 1 }, 'did you mean waitMs?'],
  ['withLock', { timeout: 1 }, 'did you mean waitMs?'],
  ['withLock', { priorty: 1 }, 'did you mean priority?'],
  ['withLock', { ttlMs: 1 }, 'For a timed one, give ttlMs to locks.acquire'],
  ['release', { closedFor: 1 }, 'did you mean closedForMs?'],
  ['counters.add', { count: 5 }, 'did you mean amount?'],
  ['withQuota', { ttl: 5 }, 'did you mean ttlMs?'],
  ['new Tallylock', { url: 'x' }, 'did you mean address?'],
])('%s with %j names the right option', async (name, options, advice) => {
  await CALLS[name](JSON.stringify(options), options);
  expect(warnings()).toEqual([expect.stringContaining(advice)]);
});

test.each([
  ['lock', { owner: 7 }, 'owner is 7; give a string'],
  ['lock', { owner: 0 }, 'owner is 0; give a string'],
  ['lock', { requestId: 7n }, 'requestId is the BigInt 7; give a string'],
  ['lock', { within: Object.create(null) }, 'within is an object; give a string'],
  ['lock', { group: ['a'] }, 'group is an array; give a string'],
  ['lock', { reentrant: 'false' }, 'reentrant is "false"; give true or false'],
  ['lock', { signal: new AbortController() }, 'signal is an instance of AbortController; give an'],
  ['counters.remove', { reservationOnly: 'no' }, 'reservationOnly is "no"; give true or false'],
  ['locks.revoke', { reason: new Error('x') }, 'reason is an instance of Error; give a string'],
])('%s refuses a wrong kind of value (%#)', async (name, options, message) => {
  expect(await failure(CALLS[name]('wrong', options))).toMatchObject({
    code: 'invalid_argument',
    message: expect.stringContaining(message),
  });
});

test('a generator, whose body would run after the release, is refused', async () => {
  async function* rows() {}
  const { tallylock } = f;
  const calls = [
    () => tallylock.withLock('orders', 'rows', rows),
    () => tallylock.withQuota('seats', 'rows', 'a', function* () {}),
    () => tallylock.lead('orders', 'rows', rows),
    async () => tallylock.locked('orders', 'rows')(rows, { kind: 'method' }),
  ];
  for (const call of calls) await expect(call()).rejects.toThrow('is a generator');
});

test('a refused call changes nothing', async () => {
  const { counters, locks } = f.tallylock;
  await failure(counters.add('seats', 'untouched', 'a', 50));
  await failure(f.tallylock.withQuota('seats', 'untouched', 'a', { amount: 2 }, nothing));
  await failure(f.tallylock.withLock('hourly', 'untouched', { waitMs: 0 }, nothing));
  expect(await counters.get('seats', 'untouched')).toMatchObject({ used: 0 });
  expect(await locks.inspect('hourly', 'untouched')).toMatchObject({ holders: [], closedForMs: 0 });
  for (const call of [locks.revoke('ann'), locks.check(undefined), locks.list({}).next()]) {
    expect(await failure(call)).toMatchObject({ code: 'invalid_argument' });
  }
});

test.each(['fencingToken', 'keys', 'Lock'])(
  'a revoke by owner warns that it ignores %s',
  async (name) => {
    await f.tallylock.locks.revoke({ owner: 'nobody', [name]: 7 });
    expect(warnings()).toEqual([
      expect.stringContaining(`locks.revoke ignores the option "${name}"`),
    ]);
  },
);

test('a holder from inspect has a token but no key, and so revokes by owner', async () => {
  const { locks } = f.tallylock;
  for (const key of ['first', 'second']) await locks.acquire('orders', key, { owner: 'stuck' });
  const { holders } = await locks.inspect('orders', 'first');
  const revoked = await locks.revoke(holders[0]);
  expect(revoked.map(({ key }) => key).sort()).toEqual(['first', 'second']);
});
