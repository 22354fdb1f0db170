import { setImmediate as nextTurn } from 'node:timers/promises';
import { runCounters } from './counters/run.ts';
import { runFleet, type FleetChoice } from './fleet/run.ts';
import { runLocks } from './locks/run.ts';
import { runQuotas } from './quotas/run.ts';
import { chooseFleetFaults, noFaults } from './world/faults.ts';
import { World } from './world/world.ts';

export const PARTS = { locks: runLocks, counters: runCounters, quotas: runQuotas, fleet: runFleet };

export type Part = keyof typeof PARTS;

export interface RunOptions extends FleetChoice {
  readonly history?: boolean;
}

export function worldOf(part: Part, seed: number, { history, full }: RunOptions = {}): World {
  if (part === 'fleet') return new World(seed, history, full ? noFaults : chooseFleetFaults);
  return new World(part === 'locks' ? seed : -seed - 1, history);
}

/** Runs one part from one seed. It replaces globals meanwhile, so runs must not overlap. */
export async function runSeed(part: Part, seed: number, options: RunOptions = {}): Promise<World> {
  const world = worldOf(part, seed, options);
  const crashed = (error: unknown): void =>
    world.violate('crash', error instanceof Error ? (error.stack ?? error.message) : String(error));
  const forbidden = (name: string) => (): never => {
    throw new Error(`core/ called ${name}, which no seed can replay`);
  };
  const real = { now: Date.now, random: Math.random, setTimeout };
  Date.now = () => Math.floor(world.epochMs + world.now + world.wallErrorMs);
  Math.random = forbidden('Math.random');
  Object.assign(globalThis, { setTimeout: forbidden('setTimeout') });
  process.on('unhandledRejection', crashed);

  await world.scheduler.run(() => PARTS[part](world, seed, options)).catch(crashed);
  // Node reports unhandled rejections only between turns of its event loop.
  await nextTurn();

  process.off('unhandledRejection', crashed);
  Date.now = real.now;
  Math.random = real.random;
  Object.assign(globalThis, { setTimeout: real.setTimeout });
  return world;
}
