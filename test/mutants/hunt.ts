// Plants the mutant that the argument names, and runs seeds until one catches it.
import { registerHooks } from 'node:module';
import { MUTANTS } from './mutants.ts';

export interface Catch {
  readonly seed: number;
  readonly message: string;
}

const MAX_SEEDS = 1_500;

const mutant = MUTANTS.find(({ name }) => name === process.argv[2]);
if (!mutant) throw new Error(`there is no mutant named "${process.argv[2]}"`);
const target = new URL(`../../core/${mutant.file}`, import.meta.url).href;
let matches = 0;

registerHooks({
  load(url, context, nextLoad) {
    const loaded = nextLoad(url, context);
    if (url !== target) return loaded;
    const pieces = String(loaded.source).split(mutant.find);
    matches = pieces.length - 1;
    return { ...loaded, source: pieces.join(mutant.put) };
  },
});

// Imported only now, so that core/ comes through the hook.
const { runSeed } = await import('../simulation/run-seed.ts');

function giveUp(why: string): never {
  console.error(why);
  process.exit(1);
}

if (matches !== 1) giveUp(`its pattern occurs ${matches} times in core/${mutant.file}; update it`);

for (let seed = 1; ; seed++) {
  if (seed > MAX_SEEDS) giveUp(`${MAX_SEEDS} seeds found no breach of ${mutant.breaks}`);
  const { violations } = await runSeed(mutant.part, seed);
  const violation = violations.find(({ promise }) => promise === mutant.breaks);
  if (!violation) continue;
  console.log(JSON.stringify({ seed, message: violation.message } satisfies Catch));
  break;
}
