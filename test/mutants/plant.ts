// Preloaded with --import, this plants the bug that the variable MUTANT names.
import { registerHooks } from 'node:module';
import { mutate, MUTANTS } from './mutants.ts';

const named = MUTANTS.find(({ name }) => name === process.env.MUTANT);
if (!named) throw new Error(`there is no mutant named "${process.env.MUTANT}"`);

export const mutant = named;

registerHooks({
  load(url, context, nextLoad) {
    const loaded = nextLoad(url, context);
    if (url !== mutant.file.href) return loaded;
    return { ...loaded, source: mutate(mutant, String(loaded.source)) };
  },
});
