// Ending an attached hold from another sidecar must not wait for its next regular heartbeat.
import type { Locks } from '../../core/locks/api.ts';
import { attach, play } from './locks/scripts.ts';

describe.each([
  ['a revoke', (at: Locks) => at.revoke({ owner: 'first' })],
  ['a release', (at: Locks, hold: string) => at.release(hold)],
])('%s at another sidecar is answered soon', (_, end) => {
  test("when the holder's estimate of the store's time has just narrowed", () =>
    play({}, async (world, a, b, _table, sidecars) => {
      const { storeClock } = sidecars.members.find(({ service }) => service === a).connection;
      const exact = storeClock.now.bind(storeClock);
      storeClock.now = () => ({ ...exact(), latest: exact().latest + 900 });
      let ended = false;
      const hold = await attach(a, 'k', 'first', () => (ended = true));
      storeClock.now = exact;

      const startedAt = world.now;
      await end(b, hold);
      expect(ended).toBe(true);
      expect(world.now - startedAt).toBeLessThan(500);
    }));

  test('when the first datagram is lost', () =>
    play({}, async (world, a, b) => {
      let ended = false;
      const hold = await attach(a, 'k', 'first', () => (ended = true));
      world.faults.rates.set('lost datagram', 1);

      const startedAt = world.now;
      const ending = end(b, hold);
      while (!world.reached.get('lost datagram')) await world.sleep(1);
      world.faults.rates.clear();
      await ending;
      expect(ended).toBe(true);
      expect(world.now - startedAt).toBeLessThan(1_500);
    }));
});
