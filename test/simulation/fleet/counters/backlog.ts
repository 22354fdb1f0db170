// No stream runs. Some keys have a backlog that the store will not let the sweep write, and the
// other keys' reservations must lapse on time all the same.
import { eventualKey } from '../../../../core/counters/items/layout.ts';
import type { Scenario } from '../scenario.ts';
import { Site } from '../site.ts';
import { Callers, entriesOf, exactly, SEATS, seats, times } from './callers.ts';
import { Stream } from './stream.ts';

const TENANTS = 20;
const TTL_MS = 10_000;
const UNFINISHED = ['pending', 'admitted', 'removing', 'removed'];

export const stuckBacklog: Scenario = {
  name: 'stuck-backlog',
  async run(trial) {
    const { world } = trial;
    const site = new Site(trial, { counters: [seats()] });
    const { pods, countersTable: table } = site;
    await pods.fill(3);
    const callers = new Callers(site);
    const keys = (name: string, length: number) =>
      Array.from({ length }, (_, n) => ({ ...SEATS, key: `${name}-${n}` }));
    const [stuck, others] = [keys('stuck', trial.size(1, 40)), keys('tenant', TENANTS)];
    await times(trial.size(2_000, 10_000), async (n) => {
      await world.sleep(n * 2);
      return callers.add(pods.members[n % 3]!, `seat-${n}`, stuck[n % stuck.length]);
    });
    const blocked = new Set(stuck.map((of) => eventualKey(of).pk));
    table.meter.crowded = (use, pk) => use === 'write' && blocked.has(pk);
    await times(TENANTS, (n) =>
      callers.call(pods.members[0]!, (counters) =>
        counters.add({ ...others[n]!, id: 'a', ttlMs: TTL_MS }),
      ),
    );
    new Stream(world, table).startSweep();
    await world.sleep(TTL_MS);

    const from = world.now;
    const isOpen = (): boolean =>
      others.some((of) => entriesOf(site, of, [...UNFINISHED, 'counted']) > 0);
    while (isOpen() && world.now - from < 60_000) await world.sleep(1_000);
    trial.measure('seconds until others are swept', (world.now - from) / 1000, {
      promise: 'F1',
      most: 20,
    });
    table.meter.crowded = undefined;
    await world.sleep(60_000);
    const left = stuck.reduce((sum, of) => sum + entriesOf(site, of, UNFINISHED), 0);
    trial.measure('left a minute after', left, exactly('C6', 0));
  },
};
