// Every pod increments one Tally, faster than the table or the partition can take.
import { tallyKey } from '../../../../core/counters/items/layout.ts';
import { onDemand, provisioned } from '../../../rig/capacity.ts';
import { billedBytes } from '../../store/items.ts';
import type { Scenario } from '../scenario.ts';
import { Site } from '../site.ts';
import { Callers, exactly, SEATS, seats, times } from './callers.ts';

const ROUNDS = 10;

function tally(name: string, limitedBy: 'table' | 'partition'): Scenario {
  return {
    name,
    async run(trial) {
      const { world } = trial;
      const size = trial.size(20, 500);
      // The limits shrink with the fleet, so that a small one meets them too.
      const limits =
        limitedBy === 'table'
          ? { ...provisioned(1_000, 1_000), perTable: { read: 1_000, write: size / 2 } }
          : { ...onDemand(16), perPartition: { read: 3_000, write: 2 * size } };
      const site = new Site(trial, { counters: [seats({ type: 'Tally' })], limits });
      const { pods, countersTable: table } = site;
      await pods.fill(size);
      let [acknowledged, largest] = [0, 0];
      table.listeners.push(([key]) => (largest = Math.max(largest, billedBytes(table.get(key!)))));
      await times(size, async (n) => {
        const { process, service } = pods.members[n]!;
        for (let round = 0; round < ROUNDS; round++) {
          await world.sleep(world.dice.between(0, limitedBy === 'table' ? 3_000 : 200));
          await process
            .call(() => service.counters.increment(SEATS))
            .then(
              () => acknowledged++,
              () => undefined,
            );
        }
      });
      const failed = size * ROUNDS - acknowledged;
      const { used } = await new Callers(site).call(pods.members[0]!, (counters) =>
        counters.get(SEATS),
      );
      const width = Number(table.get(tallyKey(SEATS, 'width'))?.width ?? 1);
      const surplus = { promise: 'tally', least: 0, most: failed };
      trial.measure('counted beyond the acknowledged', Number(used) - acknowledged, surplus);
      trial.measure(
        'calls failed',
        failed,
        limitedBy === 'partition' ? exactly('marks', 0) : undefined,
      );
      trial.measure(
        'write units an increment',
        table.meter.units('write') / acknowledged,
        limitedBy === 'table' ? { promise: 'cost', most: 4 } : undefined,
      );
      trial.measure('bytes of a shard', largest, { promise: 'marks', most: 1_024 });
      trial.measure('throttles', table.meter.throttles, { promise: 'scenario', least: 1 });
      trial.measure(
        'width',
        width,
        limitedBy === 'table' ? exactly('width', 1) : { promise: 'width', least: 2 },
      );
    },
  };
}

export const hotTally = tally('hot-tally', 'partition');
export const tallyOnSmallTable = tally('tally-on-a-small-table', 'table');

/** Too many writers for a shard's marks, and slow transactions, on a table with room to spare. */
export const crowdedTally: Scenario = {
  name: 'crowded-tally',
  async run(trial) {
    const { world } = trial;
    const size = trial.size(60, 500);
    const limits = { ...onDemand(16), perPartition: { read: 3_000, write: 40_000 } };
    const site = new Site(trial, { counters: [seats({ type: 'Tally' })], limits });
    const { pods, countersTable: table } = site;
    table.transactionMs = 20;
    await pods.fill(size);
    const callers = new Callers(site);
    const tookMs: number[] = [];
    await times(size, async (n) => {
      for (let round = 0; round < 2 * ROUNDS; round++) {
        await world.sleep(world.dice.between(0, 400));
        const startedAt = world.now;
        await callers.call(pods.members[n]!, (counters) => counters.increment(SEATS));
        tookMs.push(world.now - startedAt);
      }
    });
    trial.measure('calls failed', callers.failed, exactly('marks', 0));
    const { used } = await callers.call(pods.members[0]!, (counters) => counters.get(SEATS));
    const surplus = { promise: 'tally', least: 0, most: callers.failed };
    trial.measure('counted beyond the acknowledged', Number(used) - tookMs.length, surplus);
    const p99 = tookMs.sort((a, b) => a - b)[Math.floor(tookMs.length * 0.99)]!;
    trial.measure('p99 of a call, ms', p99, { promise: 'marks', most: 3_000 });
    trial.measure('write units an increment', table.meter.units('write') / tookMs.length);
    trial.measure('width', Number(table.get(tallyKey(SEATS, 'width'))?.width ?? 1));
  },
};
