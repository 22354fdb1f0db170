// Where a command looks: at a sidecar, or straight at a store's tables.
import type { Command } from 'commander';
import { addressOption } from './options.ts';
import type { OutputFormat } from './output.ts';

export interface Source {
  readonly address: string;
  /** If it is set, the address is not used. */
  readonly store?: string;
}

export interface SourceOptions extends Source {
  readonly output: OutputFormat;
}

export function withSourceFlags(command: Command): Command {
  return command
    .addOption(addressOption())
    .option('--store <name>', "use this store's tables, and need no sidecar")
    .hook('preAction', () => {
      // A pod that names its sidecar in one variable and its store in another may lack credentials.
      const hasAddress = command.getOptionValueSource('address') !== 'default';
      if (hasAddress && command.getOptionValueSource('store') === 'env') {
        command.setOptionValue('store', undefined);
      }
    });
}
