import { Command } from 'commander';
import { TypedOption } from '../environment.ts';
import { parseInteger } from '../options.ts';
import { outputOption } from '../output.ts';
import { withSourceFlags, type SourceOptions } from '../source.ts';
import type { RevokeOptions } from './actions.ts';

const REVOKE_HELP = `
The holder is told, but the next owner may start before it has stopped. The token makes sure
that you end the ownership you looked at, and not a later one.

Examples:
  tallylock locks revoke orders order-1042 --token 1797854400000001 --reason "pod is stuck"
  tallylock locks revoke --owner 4bf92f3577b34da6a3ce929d0e0e4736`;

const actions = (): Promise<typeof import('./actions.ts')> => import('./actions.ts');

export function locksCommand(): Command {
  const locks = new Command('locks').description(
    'see who holds and waits, revoke by force, and reopen',
  );
  const add = (name: string, description: string): Command =>
    withSourceFlags(locks.command(name)).description(description).addOption(outputOption());
  const addForKey = (name: string, description: string): Command =>
    add(name, description)
      .argument('<lock>', 'the name of a declared Lock')
      .argument('<key>', 'one of its keys');

  add('list', 'list held, awaited, closed and unclean keys (scans the table)')
    .argument('[lock]', 'only the keys of this Lock')
    .action(async (lock: string | undefined, options: SourceOptions) =>
      (await actions()).list(lock, options),
    );

  addForKey('show', "show one key's holders, waiters and value").action(
    async (lock: string, key: string, options: SourceOptions) =>
      (await actions()).show(lock, key, options),
  );

  addForKey('watch', "print a line whenever a key's holders or value change").action(
    async (lock: string, key: string, options: SourceOptions) =>
      (await actions()).watch(lock, key, options),
  );

  addForKey('reopen', "end what is left of a key's minInterval or lockDelay").action(
    async (lock: string, key: string, options: SourceOptions) =>
      (await actions()).reopen(lock, key, options),
  );

  add('revoke', 'end one ownership by force, or all that an owner holds')
    .argument('[lock]', 'the name of a declared Lock')
    .argument('[key]', 'one of its keys')
    .option(
      '--token <token>',
      'the fencing token of the ownership',
      parseInteger(1, Number.MAX_SAFE_INTEGER),
    )
    // TALLYLOCK_OWNER is set inside `tallylock run`, and must never pick a victim.
    .addOption(
      new TypedOption('--owner <owner>', 'end all that this owner holds (scans the table)'),
    )
    .option('--held-by <owner>', 'the same as --owner')
    .option('--reason <text>', "goes into the sidecar's log")
    .addHelpText('after', REVOKE_HELP)
    .action(
      async (
        lock: string | undefined,
        key: string | undefined,
        options: RevokeOptions,
        self: Command,
      ) => {
        const { token, heldBy, owner = heldBy } = options;
        const usage = (message: string): never => self.error(`error: ${message}`, { exitCode: 2 });
        if (owner !== undefined) {
          if (owner !== (heldBy ?? owner)) usage('--owner and --held-by name different owners');
          if (key !== undefined || token !== undefined)
            usage(`${heldBy === undefined ? '--owner' : '--held-by'} takes no key and no --token`);
          return (await actions()).revoke({ owner, lock }, options);
        }
        if (lock === undefined || key === undefined || token === undefined) {
          return usage(
            'give LOCK KEY --token N, with the token from "tallylock locks show", or --owner OWNER',
          );
        }
        return (await actions()).revoke({ lock, key, fencingToken: token }, options);
      },
    );
  return locks;
}
