import { createCounters } from '../../../core/counters/counters.ts';
import { bestEffortKey, tallyKey } from '../../../core/counters/items/layout.ts';
import { MAX_MARKS } from '../../../core/counters/items/marks.ts';
import { MemoryTable } from '../store/memory-table.ts';
import { Fleet } from '../world/fleet.ts';
import type { World } from '../world/world.ts';
import { runSequence, runTally } from './numbers.ts';
import { runQuota } from './quota.ts';
import { chooseScenario, COUNTER, definitionOf } from './scenario.ts';

const RUNS = { Quota: runQuota, Tally: runTally, Sequence: runSequence };

/** Leaves marks that never grow old. */
function crowd(table: MemoryTable): void {
  const marks = Array.from({ length: MAX_MARKS }, (_, n) => [`w:${n}`, { s: 2 ** 52 }]);
  const item = { v: 1, joined: MAX_MARKS, ...Object.fromEntries(marks) };
  for (const key of [bestEffortKey(COUNTER), tallyKey(COUNTER, 0)])
    table.write({ op: 'put', key, item });
}

export async function runCounters(world: World): Promise<void> {
  const scenario = chooseScenario(world.dice);
  world.note('world', scenario);
  const table = new MemoryTable(world, 'sim-counters');
  if (scenario.crowded) crowd(table);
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
