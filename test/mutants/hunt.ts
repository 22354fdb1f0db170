// Runs seeds until one catches the planted bug.
import { runSeed, worldOf } from '../simulation/run-seed.ts';
import { mutant } from './plant.ts';
import { optionsFor } from './row.ts';

export interface Catch {
  readonly seed: number;
  readonly message: string;
}

const MAX_SEEDS = mutant.part === 'fleet' ? 200 : 10_000;

function isWorthRunning(seed: number): boolean {
  const { part, needs } = mutant;
  if (typeof needs === 'object') return true;
  const { calm, rates } = worldOf(part, seed).faults;
  return needs === undefined || (needs === 'calm' ? calm : rates.has(needs));
}

async function hunt(): Promise<Catch | undefined> {
  for (let seed = 1; seed <= MAX_SEEDS; seed++) {
    if (!isWorthRunning(seed)) continue;
    const { violations } = await runSeed(mutant.part, seed, optionsFor(mutant));
    // A bug that no longer fits its file fails for another reason than the one it stands for.
    const misfit = violations.find(({ message }) => message.includes('ReferenceError'));
    if (misfit) throw new Error(misfit.message);
    const violation = violations.find(({ promise }) => promise === mutant.breaks);
    if (violation) return { seed, message: violation.message };
  }
  return undefined;
}

const found = await hunt();
if (found) console.log(JSON.stringify(found));
else console.error(`${MAX_SEEDS} seeds found no breach of ${mutant.breaks}`);
process.exitCode = found ? 0 : 1;
