import { findDeadlocks } from '../../core/locks/rules/wait-graph.ts';

/** Waiters are as young as their owner is late in the alphabet. */
function contest(key: string, holders: string, waiters: string, terms = {}) {
  const claims = (owners: string, stage: string) =>
    [...owners].map((owner, number) => ({
      id: `${key}-${stage}-${owner}`,
      since: owner.charCodeAt(0),
      mode: 'exclusive',
      permits: 1,
      capacity: 1,
      stage,
      number,
      owner,
      ...terms,
    }));
  return { lock: 'l', key, holds: claims(holders, 'held'), waiters: claims(waiters, 'waiting') };
}

const victims = (...contests) => findDeadlocks(contests).map(({ victim }) => victim.owner);

it('names the youngest waiter of each cycle, and no bystander in its lines', () => {
  const first = [contest('1', 'a', 'zb'), contest('2', 'b', 'ya')];
  const second = [contest('3', 'c', 'd'), contest('4', 'd', 'c')];
  expect(victims(...first, ...second)).toEqual(['d', 'b']);
});

it('finds none in a chain that ends at a working holder', () => {
  expect(victims(contest('1', 'a', 'b'), contest('2', 'b', 'c'))).toEqual([]);
});

it('finds none through a semaphore that another holder can free', () => {
  const cycle = [contest('pool', 'ac', 'b', { capacity: 2 }), contest('1', 'b', 'a')];
  expect(victims(...cycle)).toEqual([]);
  expect(victims(...cycle, contest('2', 'b', 'c'))).toEqual(['c']);
});

it('follows a reader that only waits because a writer stands ahead of it', () => {
  const readers = contest('1', 'a', 'zb', { mode: 'shared' });
  const other = contest('2', 'b', 'a');
  expect(victims(readers, other)).toEqual([]);
  readers.waiters[0].mode = 'exclusive';
  expect(victims(readers, other)).toEqual(['b']);
});

it('lets branches of one owner take turns on a key that cannot be re-entered', () => {
  expect(victims(contest('1', 'a', 'ba', { solo: true }))).toEqual([]);
});
