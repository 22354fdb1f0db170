import { createCounters } from '../../../core/counters/counters.ts';
import { MemoryTable } from '../store/memory-table.ts';
import { Fleet } from '../world/fleet.ts';
import type { World } from '../world/world.ts';
import { runSequence, runTally } from './numbers.ts';
import { runQuota } from './quota.ts';
import { chooseScenario, definitionOf } from './scenario.ts';

const RUNS = { Quota: runQuota, Tally: runTally, Sequence: runSequence };

export async function runCounters(world: World): Promise<void> {
  const scenario = chooseScenario(world.dice);
  world.note('world', scenario);
  const table = new MemoryTable(world, 'sim-counters');
  const sidecars = new Fleet(world, {
    name: 'sidecar',
    table,
    start: ({ runtime }, connection) =>
      createCounters({
        runtime,
        table: connection.table(table),
        storeClock: connection.storeClock,
        catalog: {
          counter: async () => definitionOf(world.dice, scenario),
          lock: () => Promise.reject(new Error('counters read no Lock')),
        },
      }),
  });
  await sidecars.fill(scenario.sidecars);
  await RUNS[scenario.type]({ world, scenario, table, sidecars });
}
