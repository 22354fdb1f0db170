// The value that a nested hold is granted with, scripted on virtual time.
import type { Locks } from '../../core/locks/api.ts';
import { attach, granted, on, play } from './locks/scripts.ts';

const nest = (at: Locks, key: string) =>
  at.hold(on(key, 'first'), new AbortController().signal, () => {});

const NEW_VALUE = { grants: [{ value: 'new', version: 1 }] };

describe.each([
  ['a batch', (at: Locks) => attach(at, 'k z', 'first')],
  ['a timed hold', (at: Locks) => granted(at.acquire(on('k', 'first')))],
])('a nested hold shows the value that %s of its owner', (_, take) => {
  test.each(['release', 'publish'] as const)('gave to %s', (call) =>
    play({}, async (__, a) => {
      await attach(a, 'k', 'first');
      await a[call](await take(a), 'new');
      expect(await nest(a, 'k')).toMatchObject(NEW_VALUE);
    }),
  );
});

test('a hold that was granted while a value was on its way does not pass on the old one', () =>
  play({ hierarchical: true }, async (_, a) => {
    const outer = await attach(a, 'db/k', 'first');
    await Promise.all([a.publish(outer, 'new'), nest(a, 'db/k')]);
    expect(await nest(a, 'db/k')).toMatchObject(NEW_VALUE);
  }));
