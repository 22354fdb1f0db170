import type { Counters } from '../../../core/counters/api.ts';
import type { MemoryTable } from '../store/memory-table.ts';
import type { Fleet } from '../world/fleet.ts';
import type { World } from '../world/world.ts';
import type { Scenario } from './scenario.ts';

export interface Stage {
  readonly world: World;
  readonly scenario: Scenario;
  readonly table: MemoryTable;
  readonly sidecars: Fleet<Counters>;
}

/** Resolves when every caller has made all its calls. */
export function runCallers(
  { world, scenario }: Stage,
  makeCall: () => Promise<void>,
): Promise<unknown> {
  const caller = async (): Promise<void> => {
    for (let made = 0; made < scenario.callsPerCaller; made++) {
      await world.sleep(world.dice.spread(0.1, scenario.paceMs));
      await makeCall();
    }
  };
  return Promise.all(Array.from({ length: scenario.callers }, caller));
}
