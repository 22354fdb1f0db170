import type { World } from '../world/world.ts';

/** One run of a fleet scenario. */
export interface Trial {
  readonly world: World;
  /** At the scenario's largest, 5 ms from the store and without faults: the figures of the docs. */
  readonly full: boolean;
  /** `most` in a full run, else a whole number between the two, small ones more often. */
  size(least: number, most: number): number;
  /** Reports a figure. Outside its bounds, it breaks the promise. */
  measure(name: string, value: number, bounds?: Bounds): void;
}

export interface Bounds {
  readonly promise: string;
  readonly least?: number;
  readonly most?: number;
}

export interface Scenario {
  readonly name: string;
  run(trial: Trial): Promise<void>;
}
