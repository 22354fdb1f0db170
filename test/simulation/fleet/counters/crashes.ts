// Pods die in the middle of Hybrid calls, which leaves the best-effort count low.
import { bestEffortKey } from '../../../../core/counters/items/layout.ts';
import type { Scenario, Trial } from '../scenario.ts';
import { Site } from '../site.ts';
import { bestEffortOf, Callers, entriesOf, exactly, SEATS, seats, times } from './callers.ts';
import { Stream } from './stream.ts';

const ADDS = 10;
const REMOVES = 4;

/** Each pod dies in a call of its own: before an add has raised the count, or as a remove lowers it. */
async function crash({ world }: Trial, site: Site): Promise<void> {
  const { pods, countersTable: table } = site;
  const doomed = await times(ADDS + REMOVES, () => pods.start());
  await times(REMOVES, (n) => new Callers(site).add(doomed[n]!, `cut-${n}`));
  await world.sleep(5_000);
  for (const [n, { process, service }] of doomed.entries()) {
    const entry = { ...SEATS, id: `cut-${n}` };
    const removes = n < REMOVES;
    let claimed = false;
    table.listeners.push(([key]) => {
      claimed ||= key!.sk === entry.id;
      if (claimed && (!removes || key!.pk === bestEffortKey(SEATS).pk)) process.kill();
    });
    const work = (): Promise<unknown> => service.counters[removes ? 'remove' : 'add'](entry);
    await process.call(work).catch(() => undefined);
  }
}

/** The key is never left alone, so no sweep finds it at rest. */
export const busyKey: Scenario = {
  name: 'crash-on-a-busy-key',
  async run(trial) {
    const { world } = trial;
    const site = new Site(trial, { counters: [seats({ limit: 1_000_000 })] });
    await site.pods.fill(trial.size(3, 500));
    const pods = [...site.pods.members];
    new Stream(world, site.countersTable).start();
    const callers = new Callers(site);
    const gapMs = 2_000 / (trial.full ? 200 : trial.size(10, 60));
    let [stopAt, longest] = [Infinity, 0];
    const visit = async (id: string): Promise<void> => {
      const from = world.now;
      await callers.add(world.dice.pick(pods), id);
      longest = Math.max(longest, world.now - from);
      await world.sleep(world.dice.between(0, 100));
      await callers.remove(world.dice.pick(pods), id);
    };
    const traffic = (async (): Promise<unknown> => {
      const visits = [];
      for (let n = 0; world.now < stopAt; n++) {
        visits.push(visit(`visit-${n}`));
        await world.sleep(world.dice.between(0, 2 * gapMs));
      }
      return Promise.all(visits);
    })();

    await crash(trial, site);
    await world.mend();
    const from = world.now;
    stopAt = from + 60_000;
    let lowUntil = from;
    for (; world.now < stopAt; await world.sleep(500)) {
      if (bestEffortOf(site).doubt > 0) lowUntil = world.now;
    }
    await traffic;
    const { count, doubt } = bestEffortOf(site);
    trial.measure('count off after a minute', entriesOf(site) - count + doubt, exactly('C7', 0));
    trial.measure('seconds until healed', (lowUntil - from) / 1000);
    trial.measure('longest add, ms', longest);
  },
};

/** The Counter is switched to Strict, at once or much later, and filled from every pod. */
export const strictAfterCrash: Scenario = {
  name: 'strict-after-a-crash',
  async run(trial) {
    const { world, full } = trial;
    const size = trial.size(3, 500);
    const limit = 3 * ADDS + size;
    const site = new Site(trial, { counters: [seats({ limit })] });
    await site.pods.fill(size);
    const pods = [...site.pods.members];
    if (full || world.dice.chance(0.6)) new Stream(world, site.countersTable).start();
    await crash(trial, site);
    await world.sleep(world.dice.spread(100, 20_000));
    site.declared.counters = [seats({ limit, enforcement: 'Strict' })];
    const callers = new Callers(site);
    await times(2 * limit, (n) => callers.add(pods[n % size]!, `seat-${n}`));
    const over = entriesOf(site) - limit;
    trial.measure('entries over the limit', Math.max(0, over), exactly('C3', 0));
    trial.measure('room left unused', Math.max(0, -over), exactly('filling', 0));
  },
};
