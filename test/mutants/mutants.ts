// Plausible bugs. Each replaces one piece of the real source as it is loaded.
import type { Part } from '../simulation/run-seed.ts';
import { COUNTER_FLEET, COUNTERS } from './counter-bugs.ts';
import { LOCKS, STORE_CLOCK } from './lock-bugs.ts';
import { QUOTAS } from './quota-bugs.ts';
import type { Mutant, Row } from './row.ts';

const ofPart = (part: Part, rows: readonly Row[]): Mutant[] =>
  rows.map(([name, breaks, file, find, put, needs]) => ({
    name,
    part: typeof needs === 'object' ? 'fleet' : part,
    breaks,
    file: new URL(`../../core/${file}`, import.meta.url),
    find,
    put,
    needs,
  }));

export const MUTANTS = [
  ...ofPart('locks', [...STORE_CLOCK, ...LOCKS]),
  ...ofPart('counters', COUNTERS),
  ...ofPart('fleet', COUNTER_FLEET),
  ...ofPart('quotas', QUOTAS),
];

export function mutate({ name, file, find, put }: Mutant, source: string): string {
  const pieces = source.split(find);
  if (pieces.length === 2) return pieces.join(put);
  throw new Error(
    `the mutant "${name}" needs its pattern once in ${file.pathname}, and finds it ` +
      `${pieces.length - 1} times; update it in test/mutants`,
  );
}
