import { Command } from 'commander';
import { addressOption, storeOption } from '../options.ts';
import { outputOption } from '../output.ts';
import type { ReadOptions } from './read.ts';
import type { RepairOptions } from './repair.ts';

const AUDIT_HELP = `
It is safe under live traffic. Verdicts:
  exact     both counts equal the sum of the entries
  busy      no drift was found, but calls in flight kept a count from being checked
  drift     a count is wrong, or entries were left unfinished; the exit code is 1
  repaired  there was drift, and a recount after the repair found none

Examples:
  tallylock counters audit projects acme --store shop
  tallylock counters audit --repair --store shop`;

const reads = (): Promise<typeof import('./read.ts')> => import('./read.ts');
const repairs = (): Promise<typeof import('./repair.ts')> => import('./repair.ts');

export function countersCommand(): Command {
  const counters = new Command('counters').description('read counts, check them and repair them');
  const addRead = (name: string, description: string): Command =>
    counters
      .command(name)
      .description(description)
      .argument('<counter>', 'the name of a declared Counter')
      .argument('<key>', 'one of its keys')
      .addOption(addressOption())
      .option('--store <name>', "read this store's tables, and need no sidecar")
      .addOption(outputOption());
  const addRepair = (name: string, description: string): Command =>
    counters
      .command(name)
      .description(description)
      .addOption(storeOption())
      .addOption(outputOption());

  addRead('get', "show a key's counts and limit").action(
    async (counter: string, key: string, options: ReadOptions) =>
      (await reads()).get(counter, key, options),
  );

  addRead('list', "list the entries of a quota's key").action(
    async (counter: string, key: string, options: ReadOptions) =>
      (await reads()).list(counter, key, options),
  );

  addRepair('audit', 'recount quotas from their entries, and compare with the stored counts')
    .argument('[counter]', 'only this Counter')
    .argument('[key]', 'only this key; without it, the table is scanned for keys')
    .option('--repair', 'correct what has drifted')
    .addHelpText('after', AUDIT_HELP)
    .action(async (counter: string | undefined, key: string | undefined, options: RepairOptions) =>
      (await repairs()).auditKeys(counter, key, options),
    );

  addRepair('sweep', 'do once what the operator does on a timer: finish, lapse and heal').action(
    async (options: RepairOptions) => (await repairs()).sweepOnce(options),
  );
  return counters;
}
