// A long line whose reads go unanswered, scripted on virtual time.
import { LOCK_DEFAULTS } from '../../core/definitions/types.ts';
import { StoreError } from '../../core/errors.ts';
import { hedged } from '../../core/locks/pacing.ts';
import { Crowd } from './fleet/locks/crowd.ts';
import { Site } from './fleet/site.ts';
import { Connection } from './store/connection.ts';
import { noFaults } from './world/faults.ts';
import { Process } from './world/process.ts';
import { World } from './world/world.ts';

const { table } = Connection.prototype;
afterEach(() => {
  Connection.prototype.table = table;
});

test.each(['lock#', 'line#', 'session#'])(
  'a long line moves on while a read of %s goes unanswered',
  (prefix) => {
    const world = new World(1, false, noFaults);
    const reads = { losing: false, lost: 0 };
    Connection.prototype.table = function (...args) {
      const real = table.apply(this, args);
      let lost = false;
      // Each pod loses one, and learns of it at the request's deadline.
      const losing = (read) => async (input) => {
        if (lost || !reads.losing || !input.pk.startsWith(prefix)) return read(input);
        lost = true;
        reads.lost++;
        await world.sleep(2_000);
        throw new StoreError('ambiguous', 'timeout');
      };
      return { ...real, get: losing(real.get), query: losing(real.query) };
    };
    return world.scheduler.run(async () => {
      const trial = { world, full: true, measure: () => {} };
      const site = new Site(trial, { locks: [{ ...LOCK_DEFAULTS, name: 'orders' }] });
      await site.pods.fill(20);
      const request = () => ({ lock: 'orders', keys: ['k'], waitMs: 600_000 });
      const crowd = new Crowd(trial, site, { callers: 40, holdMs: 5, startMs: 100, request });
      await world.sleep(500);
      reads.losing = true;
      await world.sleep(3_000);

      const times = [...crowd.grants.map(({ answeredAt }) => answeredAt), world.now];
      expect(reads.lost).toBeGreaterThan(0);
      expect(Math.max(...times.slice(1).map((at, n) => at - times[n]))).toBeLessThan(400);
      crowd.checkSafety();
      expect(world.violations).toEqual([]);
    });
  },
  60_000,
);

test.each([
  ['is sent once if it is quick', [[5, 'first']], 'first', 5],
  ['is sent once if it fails quickly', [[5, 'fails']], 'failed', 5],
  [
    'takes the earlier answer',
    [
      [2_000, 'fails'],
      [5, 'second'],
    ],
    'second',
    105,
  ],
  [
    'is not failed by its copy',
    [
      [500, 'first'],
      [5, 'fails'],
    ],
    'first',
    500,
  ],
  [
    'fails with the first',
    [
      [2_000, 'fails'],
      [2_000, 'fails'],
    ],
    'failed',
    2_000,
  ],
])('a hedged read %s', (_, replies, answer, afterMs) => {
  const world = new World(1, false, noFaults);
  const { clock } = new Process(world, 'sidecar').runtime;
  let sent = 0;
  const read = async () => {
    const [ms, reply] = replies[sent++];
    await world.sleep(ms);
    if (reply === 'fails') throw new StoreError('ambiguous', 'timeout');
    return reply;
  };
  return world.scheduler.run(async () => {
    expect(await hedged(clock, read).catch(() => 'failed')).toBe(answer);
    expect(world.now).toBeCloseTo(afterMs);
    await world.sleep(5_000);
    expect(sent).toBe(replies.length);
  });
});
