// Runs seeds until one catches the planted bug.
import { runSeed, worldOf } from '../simulation/run-seed.ts';
import { mutant } from './plant.ts';

export interface Catch {
  readonly seed: number;
  readonly message: string;
}

const MAX_SEEDS = 10_000;

async function hunt(): Promise<Catch | undefined> {
  for (let seed = 1; seed <= MAX_SEEDS; seed++) {
    const { calm, rates } = worldOf(mutant.part, seed).faults;
    if (mutant.needs && !(mutant.needs === 'calm' ? calm : rates.has(mutant.needs))) continue;
    const { violations } = await runSeed(mutant.part, seed);
    const violation = violations.find(({ promise }) => promise === mutant.breaks);
    if (violation) return { seed, message: violation.message };
  }
  return undefined;
}

const found = await hunt();
if (found) console.log(JSON.stringify(found));
else console.error(`${MAX_SEEDS} seeds found no breach of ${mutant.breaks}`);
process.exitCode = found ? 0 : 1;
