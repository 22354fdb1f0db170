// What an add costs on a key that takes 200 a second, with its entries on 8 shards of the stream.
import { entryPks } from '../../../../core/counters/items/layout.ts';
import { onDemand } from '../../../rig/capacity.ts';
import type { Bounds, Scenario } from '../scenario.ts';
import { Site } from '../site.ts';
import { Callers, entriesOf, exactly, SEATS, seats, times } from './callers.ts';
import { Stream } from './stream.ts';

const SHARDS = 8;
const ADDS_A_SECOND = 200;

function hotKey(name: string, [least, most]: [number, number], cost: Bounds): Scenario {
  return {
    name,
    async run(trial) {
      const { world } = trial;
      const site = new Site(trial, { counters: [seats()], limits: onDemand(SHARDS) });
      const { pods, countersTable: table } = site;
      await pods.fill(trial.size(least, most));
      const stream = new Stream(world, table, (pk) => entryPks(SEATS).indexOf(pk));
      stream.start();
      const callers = new Callers(site);
      const adds: Promise<number>[] = [];
      for (let left = ADDS_A_SECOND * (trial.full ? 60 : 10); left > 0; left--) {
        const from = world.now;
        const add = callers.add(world.dice.pick(pods.members), `seat-${left}`);
        adds.push(add.then(() => world.now - from));
        await world.sleep((-Math.log(1 - world.dice.fraction()) * 1_000) / ADDS_A_SECOND);
      }
      const waits = (await Promise.all(adds)).sort((a, b) => a - b);
      const from = world.now;
      while (!stream.drained) await world.sleep(100);
      const units = (table.meter.units('write') + table.meter.units('index')) / waits.length;
      // A lost reply costs resends, so the bound is for runs without.
      trial.measure('write units an add, in all', units, world.faults.calm ? cost : undefined);
      trial.measure('median add, ms', waits[waits.length >> 1]!);
      trial.measure('stream behind, s', (world.now - from) / 1000, { promise: 'cost', most: 10 });
      trial.measure('calls repeated', callers.failed, exactly('C5', 0));
      trial.measure(
        'entries not counted',
        waits.length - entriesOf(site, SEATS, ['counted']),
        exactly('C1', 0),
      );
    },
  };
}

export const hotKeyOfFew = hotKey('hot-key', [3, 8], { promise: 'cost', most: 6 });

/** Pods this many share no write of the count, and most have no mark on it. */
export const hotKeyOfMany = hotKey('hot-key-of-many-pods', [20, 500], {
  promise: 'cost',
  most: 7.5,
});

/** After a stop, the consumers of all shards start on their backlog at the same moment. */
export const streamBacklog: Scenario = {
  name: 'stream-backlog',
  async run(trial) {
    const { world } = trial;
    const site = new Site(trial, { counters: [seats()], limits: onDemand(SHARDS) });
    const { pods, countersTable: table } = site;
    await pods.fill(1);
    const stream = new Stream(world, table, (pk) => entryPks(SEATS).indexOf(pk));
    const [callers, size] = [new Callers(site), trial.full ? 16_000 : 2_400];
    await times(size, (n) => callers.add(pods.members[0]!, `seat-${n}`));
    await world.mend();
    await world.sleep(1_000);
    table.meter.reset();
    stream.start();
    const from = world.now;
    // What a hot partition keeps from the consumers, they leave to the sweep.
    const uncounted = (): number => size - entriesOf(site, SEATS, ['counted']);
    while (uncounted() > 0 && world.now - from < 60_000) await world.sleep(500);
    const units = table.meter.units('write') / size;
    trial.measure('write units an entry', units, { promise: 'cost', most: 2.8 });
    trial.measure('seconds to count all', (world.now - from) / 1000);
    trial.measure('entries not counted', uncounted(), exactly('C1', 0));
  },
};
