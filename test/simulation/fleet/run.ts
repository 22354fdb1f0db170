// Many sidecars on a store with capacity. The scenarios check progress and cost as well as safety.
import type { World } from '../world/world.ts';
import { COUNTER_SCENARIOS } from './counters/scenarios.ts';
import { LOCK_SCENARIOS } from './locks/scenarios.ts';
import type { Scenario } from './scenario.ts';
import { SHARED_SCENARIOS } from './shared/scenarios.ts';

export const SCENARIOS: readonly Scenario[] = [
  ...LOCK_SCENARIOS,
  ...COUNTER_SCENARIOS,
  ...SHARED_SCENARIOS,
];

export interface FleetChoice {
  /** By default, the seeds take turns. */
  readonly scenario?: string;
  readonly full?: boolean;
}

const MAX_EVENTS = 30_000_000;

function scenarioOf(seed: number): Scenario {
  return SCENARIOS[seed % SCENARIOS.length]!;
}

export function runFleet(world: World, seed: number, choice: FleetChoice): Promise<void> {
  const scenario = SCENARIOS.find(({ name }) => name === choice.scenario) ?? scenarioOf(seed);
  const full = choice.full ?? false;
  world.scheduler.maxEvents = MAX_EVENTS;
  world.reach(`scenario: ${scenario.name}`);
  return scenario.run({
    world,
    full,
    size: (least, most) => (full ? most : Math.round(world.dice.spread(least, most))),
    measure(name, value, bounds) {
      const title = `${scenario.name}: ${name}`;
      world.figures.set(title, value);
      if (!bounds) return;
      const { promise, least = -Infinity, most = Infinity } = bounds;
      if (value >= least && value <= most) return;
      const bound = value < least ? `at least ${least}` : `at most ${most}`;
      world.violate(promise, `${title} is ${Number(value.toFixed(2))}, and must be ${bound}`);
    },
  });
}
