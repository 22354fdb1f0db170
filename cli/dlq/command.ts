import { Command } from 'commander';
import { storeOption } from '../options.ts';
import { outputOption } from '../output.ts';
import type { DlqOptions } from './actions.ts';

const REDRIVE_HELP = `
Mend the cause first: the redrive function's log gives it under each message's id. Running this
twice, or twice at once, counts nothing twice.`;

const actions = (): Promise<typeof import('./actions.ts')> => import('./actions.ts');

export function dlqCommand(): Command {
  const dlq = new Command('dlq').description('inspect and retry the parked stream batches');
  const add = (name: string, description: string): Command =>
    dlq.command(name).description(description).addOption(storeOption()).addOption(outputOption());

  add('list', 'list the parked messages').action(async (options: DlqOptions) =>
    (await actions()).list(options),
  );

  add('show', 'show a parked message, and the entries that it points at')
    .argument('<id>', 'from "dlq list"')
    .action(async (id: string, options: DlqOptions) => (await actions()).show(id, options));

  add('redrive', 'move parked messages back to the retry queue')
    .argument('[id...]', 'only these; by default, all')
    .addHelpText('after', REDRIVE_HELP)
    .action(async (ids: string[], options: DlqOptions) => (await actions()).redrive(ids, options));

  add('discard', 'delete parked messages; the sweep still finishes their entries')
    .argument('<id...>', 'from "dlq list"')
    .action(async (ids: string[], options: DlqOptions) => (await actions()).discard(ids, options));
  return dlq;
}
