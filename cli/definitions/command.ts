import { Command } from 'commander';
import { outputOption } from '../output.ts';
import { withSourceFlags, type SourceOptions } from '../source.ts';

export function definitionsCommand(): Command {
  return withSourceFlags(new Command('definitions'))
    .description('list the declared Locks and Counters, with their settings')
    .addOption(outputOption())
    .action(async (options: SourceOptions) => (await import('./list.ts')).list(options));
}
