// npm run test:mutants [-- WORDS]: shows the simulator catching each planted bug.
import { execFile } from 'node:child_process';
import { availableParallelism } from 'node:os';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { runSeed } from '../simulation/run-seed.ts';
import type { Catch } from './hunt.ts';
import { MUTANTS } from './mutants.ts';
import { optionsFor, type Mutant } from './row.ts';

const HUNT = fileURLToPath(new URL('hunt.ts', import.meta.url));
const PLANT = new URL('plant.ts', import.meta.url).href;

const words = process.argv.slice(2).join(' ');
const chosen = MUTANTS.filter(({ name }) => name.includes(words));
if (chosen.length === 0) console.error(`no mutant has "${words}" in its name`);

const results = new Map<Mutant, Catch | string>();
const queue = chosen.values();
const hunter = async (): Promise<void> => {
  for (const mutant of queue) {
    const env = { ...process.env, MUTANT: mutant.name };
    const result = await promisify(execFile)(process.execPath, ['--import', PLANT, HUNT], {
      env,
    }).then(
      ({ stdout }) => JSON.parse(stdout) as Catch,
      (error: Error & { stderr?: string }) => error.stderr?.trim() || error.message,
    );
    results.set(mutant, result);
  }
};
await Promise.all(Array.from({ length: availableParallelism() }, hunter));

let caught = 0;
for (const mutant of chosen) {
  const result = results.get(mutant)!;
  if (typeof result === 'string') {
    console.log(`MISSED  ${mutant.name}\n        ${result}`);
  } else if ((await runSeed(mutant.part, result.seed, optionsFor(mutant))).violations.length > 0) {
    console.log(`UNCLEAR ${mutant.name}\n        seed ${result.seed} fails without it too`);
  } else {
    console.log(
      `caught  ${mutant.name}\n        seed ${result.seed}, ${mutant.breaks}: ${result.message}`,
    );
    caught++;
  }
}
console.log(`\n${caught} of ${chosen.length} planted bugs were caught`);
process.exitCode = caught > 0 && caught === chosen.length ? 0 : 1;
