import type { Part, RunOptions } from '../simulation/run-seed.ts';
import type { Fault } from '../simulation/world/faults.ts';

export interface Mutant {
  readonly name: string;
  readonly part: Part;
  /** The promise whose check must catch it. */
  readonly breaks: string;
  readonly file: URL;
  readonly find: string;
  readonly put: string;
  /** Seeds without this are not worth running. */
  readonly needs?: Fault | 'calm' | { readonly scenario: string };
}

export type Row = readonly [
  name: string,
  breaks: string,
  file: string,
  find: string,
  put: string,
  needs?: Mutant['needs'],
];

/** Every seed runs the bug's own scenario, so that adding another scenario changes no hunt. */
export function optionsFor({ needs }: Mutant): RunOptions {
  return typeof needs === 'object' ? needs : {};
}
