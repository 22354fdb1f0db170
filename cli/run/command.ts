import { Option, type Command } from 'commander';
import { addressOption, durationOption, parseInteger } from '../options.ts';
import { warn } from '../output.ts';
import { WrapperCommand } from './command-line.ts';
import { EXIT, type RunOptions } from './contract.ts';
import { inheritedDescriptors } from './descriptors.ts';

type RunFlags = Omit<RunOptions, 'descriptors'>;

const HELP = `
The command gets TALLYLOCK_OWNER, TALLYLOCK_FENCING_TOKEN, TALLYLOCK_HOLD and
TALLYLOCK_ADDRESS, so a nested "tallylock run" re-enters.

Exit code: the command's own, or
  ${EXIT.busy}   the key is busy
  ${EXIT.tooSoon}   too soon: the Lock's minInterval or lockDelay has not passed
  ${EXIT.lost}   the hold was lost, or reached maxHold, and the command was stopped
  ${EXIT.deadlock}   waiting would deadlock
  ${EXIT.failed}  the sidecar could not be reached, or refused the request
  ${EXIT.notExecutable}  the command cannot be run
  ${EXIT.notFound}  the command was not found

Examples:
  tallylock run orders order-1042 -- ./refund.sh
  tallylock run jobs nightly --skip --skip-exit-code 0 --retry-failed -- ./report.sh`;

export function runCommand(): Command {
  const run = new WrapperCommand('run');
  return run
    .description('run a command while holding a key, like flock for a cluster')
    .usage('[options] <lock> <key> -- <command...>')
    .argument('<lock>', 'the name of a declared Lock')
    .argument('<key>', 'the key to hold')
    .argument('<command...>', 'the command and its arguments, after --')
    .addOption(addressOption())
    .addOption(durationOption('--wait', 'give up after waiting this long (default: never)'))
    .option('--skip', 'give up at once if the key is busy')
    .option('--skip-exit-code <code>', 'exit with this for busy and too soon', parseInteger(0, 255))
    .option('--retry-failed', "a command that fails does not start the Lock's minInterval")
    .addOption(durationOption('--grace', 'the time from SIGTERM to SIGKILL on loss', '3s'))
    .option('--shared', 'share the key with other readers')
    .option('--permits <count>', "how many of a semaphore's permits", parseInteger(1, 1_000_000))
    .option('--group <name>', "one of the Lock's groupPermits")
    .option('--priority <level>', 'from 0 to 100; higher moves ahead', parseInteger(0, 100))
    .option('--owner <owner>', 'who holds the key (default: a fresh owner)')
    .addOption(
      new Option('--within <hold>', 'fail if this outer hold has ended').env('TALLYLOCK_HOLD'),
    )
    .addHelpText('after', HELP)
    .action(async (lock: string, key: string, argv: string[], flags: RunFlags) => {
      const descriptors = inheritedDescriptors();
      run.checkEncoding();
      warnOfEndlessWait(flags);
      const { runUnderLock } = await import('./under-lock.ts');
      const within = isNested(run, flags) ? flags.within : undefined;
      process.exitCode = await runUnderLock(lock, key, argv, { ...flags, within, descriptors });
    });
}

function warnOfEndlessWait({ wait, skip, skipExitCode }: RunFlags): void {
  if (skipExitCode !== undefined && !skip && wait === undefined) {
    warn('--skip-exit-code has no effect without --skip or --wait: this run waits for ever');
  }
}

/** An outer run's hold means nothing to another owner, and may mean nothing at another address. */
function isNested(command: Command, { owner, address }: RunFlags): boolean {
  if (command.getOptionValueSource('within') !== 'env') return true;
  const { TALLYLOCK_OWNER, TALLYLOCK_ADDRESS = address } = process.env;
  return owner === (TALLYLOCK_OWNER || undefined) && address === TALLYLOCK_ADDRESS;
}
