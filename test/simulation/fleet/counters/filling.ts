// More is asked of one key than it has room for, faster than the store can take it.
import { bestEffortKey } from '../../../../core/counters/items/layout.ts';
import { billedBytes } from '../../store/items.ts';
import type { Scenario, Trial } from '../scenario.ts';
import { Site } from '../site.ts';
import { Callers, entriesOf, exactly, SEATS, seats, times } from './callers.ts';
import { Stream } from './stream.ts';

const ADDS_A_POD = 8;

async function fill(trial: Trial, site: Site, limit: number): Promise<void> {
  const { world } = trial;
  const { countersTable: table, pods } = site;
  const stream = new Stream(world, table);
  stream.start();
  let largest = 0;
  table.listeners.push(() => {
    largest = Math.max(largest, billedBytes(table.get(bestEffortKey(SEATS))));
  });
  const callers = new Callers(site);
  const from = world.now;
  const answers = await times(ADDS_A_POD * pods.members.length, async (n) => {
    await world.sleep(world.dice.between(0, 100));
    return callers.add(pods.members[n % pods.members.length]!, `seat-${n}`);
  });
  trial.measure('seconds to answer all', (world.now - from) / 1000);
  trial.measure('calls repeated', callers.failed);
  trial.measure(
    'admitted over the limit',
    answers.filter(Boolean).length - limit,
    exactly('C3', 0),
  );
  await world.sleep(60_000);
  trial.measure('entries over the limit', entriesOf(site) - limit, exactly('C3', 0));
  const usage = await callers.call(pods.members[0]!, (counters) => counters.get(SEATS));
  const gap = Math.abs(Number(usage.bestEffort) - limit) + Math.abs(Number(usage.eventual) - limit);
  trial.measure('counts off a minute later', gap, exactly('C7', 0));
  trial.measure('bytes of the count item', largest, { promise: 'marks', most: 1_024 });
}

/** Every pod adds within 0.1 s, and half of it fits. */
function burst(enforcement: 'Hybrid' | 'Strict'): Scenario {
  return {
    name: `${enforcement.toLowerCase()}-burst`,
    async run(trial) {
      const size = trial.size(20, 500);
      const limit = (size * ADDS_A_POD) / 2;
      const site = new Site(trial, { counters: [seats({ limit, enforcement })] });
      await site.pods.fill(size);
      await fill(trial, site, limit);
    },
  };
}

export const hybridBurst = burst('Hybrid');
export const strictBurst = burst('Strict');

/** The count item takes no write for longer than an add's window, or than its patience. */
export const throttledCount: Scenario = {
  name: 'throttled-count',
  async run(trial) {
    const { world } = trial;
    const limit = ADDS_A_POD;
    const site = new Site(trial, { counters: [seats({ limit })] });
    await site.pods.fill(trial.size(3, 40));
    const until =
      world.now + 1_000 * (trial.full || world.dice.chance(0.4) ? trial.size(9, 30) : 7);
    const { pk } = bestEffortKey(SEATS);
    site.countersTable.meter.crowded = (use, at) =>
      use === 'write' && at === pk && world.now < until;
    await fill(trial, site, limit);
  },
};
