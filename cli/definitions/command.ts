import { Command } from 'commander';
import { outputOption } from '../output.ts';
import { withSourceFlags } from '../source.ts';
import type { ListOptions } from './list.ts';

export function definitionsCommand(): Command {
  return withSourceFlags(new Command('definitions'))
    .description('list the declared Locks and Counters, with their settings')
    .addOption(outputOption())
    .action(async (options: ListOptions) => (await import('./list.ts')).list(options));
}
