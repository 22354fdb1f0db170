import { Command, Option } from 'commander';
import { parseInteger, storeOption } from '../options.ts';
import { outputOption } from '../output.ts';
import { withSourceFlags, type SourceOptions } from '../source.ts';
import type { LimitOptions } from './change.ts';
import type { ExportOptions } from './export.ts';
import type { ImportOptions } from './import.ts';
import type { ReadOptions, TopOptions } from './read.ts';
import type { RepairOptions } from './repair.ts';
import { parseLimit, parseTime } from './values.ts';

const AUDIT_HELP = `
It is safe under live traffic. Verdicts:
  exact     both counts equal the sum of the entries
  busy      no drift was found, but calls in flight kept a count from being checked
  drift     a count is wrong, or entries were left unfinished; the exit code is 1
  repaired  there was drift, and a recount after the repair found none

Examples:
  tallylock counters audit projects acme --store shop
  tallylock counters audit --repair --store shop`;

const IMPORT_HELP = `
The file is CSV or JSON Lines with key, id and an optional amount. All of it is checked before
anything is written. The import is safe under live traffic, and safe to repeat after an interruption.
An entry that has changed since the file was taken is kept as it is.

Examples:
  tallylock counters import projects -f projects.csv --store shop
  tallylock counters import projects -f projects.csv --prune --dry-run --store shop`;

const reads = (): Promise<typeof import('./read.ts')> => import('./read.ts');
const changes = (): Promise<typeof import('./change.ts')> => import('./change.ts');
const repairs = (): Promise<typeof import('./repair.ts')> => import('./repair.ts');

function atOption(): Option {
  const description = 'for a Counter with a period: any time in the one to read';
  return new Option('--at <time>', description).argParser(parseTime);
}

export function countersCommand(): Command {
  const counters = new Command('counters').description('read, change, load and check counts');
  const addCall = (name: string, description: string, output = outputOption()): Command =>
    withSourceFlags(counters.command(name))
      .description(description)
      .argument('<counter>', 'the name of a declared Counter')
      .addOption(output);
  const addKeyCall = (name: string, description: string): Command =>
    addCall(name, description).argument('<key>', 'one of its keys');
  const addRepair = (name: string, description: string): Command =>
    counters
      .command(name)
      .description(description)
      .addOption(storeOption())
      .addOption(outputOption());

  addKeyCall('get', "show a key's counts and limit")
    .addOption(atOption())
    .action(async (counter: string, key: string, options: ReadOptions) =>
      (await reads()).get(counter, key, options),
    );

  addKeyCall('list', "list the entries of a quota's key")
    .addOption(atOption())
    .action(async (counter: string, key: string, options: ReadOptions) =>
      (await reads()).list(counter, key, options),
    );

  addCall('top', "list a quota's keys by the share of their limit that they use")
    .addOption(atOption())
    .option('--max-keys <n>', 'how many to show; 0 shows all', parseInteger(0, 1e9), 100)
    .action(async (counter: string, options: TopOptions) => (await reads()).top(counter, options));

  addKeyCall('set-limit', 'put a key on a plan or give it a number; with neither, clear that')
    .addOption(new Option('--plan <name>', "one of the Counter's plans").conflicts('limit'))
    .option('--limit <n>', 'for an adjustable Counter', parseLimit)
    .action(async (counter: string, key: string, options: LimitOptions) =>
      (await changes()).setLimit(counter, key, options),
    );

  addKeyCall('remove', 'stop counting one resource')
    .argument('<id>', "the resource's id")
    .action(async (counter: string, key: string, id: string, options: SourceOptions) =>
      (await changes()).remove(counter, key, id, options),
    );

  addRepair('import', 'count existing resources, past the limit if need be')
    .argument('<counter>', 'the name of a declared Counter')
    .requiredOption('-f, --file <path>', 'CSV or JSON Lines; - is standard input')
    .option('--prune', "also remove the Counter's entries that are not in the file")
    .option('--dry-run', 'show the differences, and write nothing')
    .option('--as-of <time>', "when the rows were taken (default: the file's date)", parseTime)
    .option('--yes', 'let --prune go ahead with a file that has no rows')
    .addHelpText('after', IMPORT_HELP)
    .action(async (counter: string, options: ImportOptions) =>
      (await import('./import.ts')).importEntries(counter, options),
    );

  const fileFormat = Object.assign(outputOption(), {
    description: 'table is CSV, json is JSON Lines',
  });
  addCall('export', "write a quota's entries in the format of import", fileFormat)
    .argument('[key]', 'only this key')
    .addOption(atOption())
    .action(async (counter: string, key: string | undefined, options: ExportOptions) =>
      (await import('./export.ts')).exportEntries(counter, key, options),
    );

  addRepair('audit', 'recount quotas from their entries, and compare with the stored counts')
    .argument('[counter]', 'only this Counter')
    .argument('[key]', 'only this key; without it, the table is scanned for keys')
    .addOption(atOption())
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
