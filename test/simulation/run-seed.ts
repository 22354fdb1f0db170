import { setImmediate as nextTurn } from 'node:timers/promises';
import { runCounters } from './counters/run.ts';
import { runLocks } from './locks/run.ts';
import { World } from './world/world.ts';

export const PARTS = { locks: runLocks, counters: runCounters };

export type Part = keyof typeof PARTS;

export function worldOf(part: Part, seed: number, keepHistory = false): World {
  return new World(part === 'locks' ? seed : -seed - 1, keepHistory);
}

/** Runs one part from one seed. It replaces globals meanwhile, so runs must not overlap. */
export async function runSeed(part: Part, seed: number, keepHistory = false): Promise<World> {
  const world = worldOf(part, seed, keepHistory);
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

  await world.scheduler.run(() => PARTS[part](world)).catch(crashed);
  // Node reports unhandled rejections only between turns of its event loop.
  await nextTurn();

  process.off('unhandledRejection', crashed);
  Date.now = real.now;
  Math.random = real.random;
  Object.assign(globalThis, { setTimeout: real.setTimeout });
  return world;
}
