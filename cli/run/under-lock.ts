// `tallylock run` from start to end: take the hold, run the command, release, and pick the exit code.
import { existsSync } from 'node:fs';
import { getSystemErrorMap } from 'node:util';
import { SidecarTooOldError, Tallylock, TallylockError } from '../../client/index.ts';
import { TooSoonError, type Hold } from '../../client/index.ts';
import { reportFailure } from '../failure.ts';
import { say } from '../output.ts';
import { dieOf } from '../signals.ts';
import { EXIT, type RunOptions } from './contract.ts';
import { startJob, type Job } from './job.ts';
import { stopBeforeLapse } from './lapse.ts';
import { takeHold } from './taking.ts';

/** Returns the exit code. */
export async function runUnderLock(
  lock: string,
  key: string,
  argv: readonly string[],
  options: RunOptions,
): Promise<number> {
  try {
    const tallylock = new Tallylock({ address: options.address });
    try {
      return await runHolding(await takeHold(tallylock, lock, key, options), argv, options);
    } catch (error) {
      if (!(error instanceof TooSoonError && options.retryFailed)) throw error;
      const { unclean } = await tallylock.locks.inspect(lock, key);
      if (!unclean) throw error;
      // That run could not leave the key open, and its retry must not pass for a success.
      say(`${error.message}, but its last run did not finish; see "tallylock locks reopen"`);
      return EXIT.tooSoon;
    }
  } catch (error) {
    const code = error instanceof TallylockError ? exitCodeOf(error, options) : undefined;
    if (code === undefined) reportFailure(error);
    else say((error as Error).message);
    return code ?? EXIT.failed;
  }
}

function exitCodeOf({ code }: TallylockError, { skipExitCode }: RunOptions): number | undefined {
  if (code === 'busy') return skipExitCode ?? EXIT.busy;
  if (code === 'too_soon') return skipExitCode ?? EXIT.tooSoon;
  return code === 'lost' || code === 'deadlock' ? EXIT[code] : undefined;
}

async function runHolding(
  hold: Hold,
  argv: readonly string[],
  { grace, retryFailed, descriptors }: RunOptions,
): Promise<number> {
  const env = {
    ...process.env,
    TALLYLOCK_ADDRESS: hold.address,
    TALLYLOCK_OWNER: hold.owner,
    TALLYLOCK_FENCING_TOKEN: String(hold.fencingToken),
    TALLYLOCK_HOLD: hold.id,
  };
  let job: Job;
  try {
    job = await startJob({ argv, env, descriptors });
  } catch (error) {
    const code = reportNotStarted(argv[0] ?? '', error as NodeJS.ErrnoException);
    await hold.release(undefined, { unused: true }).catch(reportStillClosed);
    return code;
  }

  const guard = stopBeforeLapse(hold, job, grace);
  const { code, interrupted } = await job.ended;
  const stopped = guard.dismiss();
  const staysOpen = retryFailed && (stopped || code !== 0) && !hold.loss;
  if (staysOpen) await hold.release(undefined, { closedForMs: 0 }).catch(reportStillClosed);
  else await hold.release();
  if (stopped) return EXIT.lost;
  if (hold.loss) throw hold.loss;
  return interrupted ? dieOf('SIGINT') : code;
}

/** Returns the exit code. */
function reportNotStarted(file: string, { code, message }: NodeJS.ErrnoException): number {
  const missing = code === 'ENOENT' || file === '';
  const [, text = message] =
    [...getSystemErrorMap().values()].find(([name]) => name === code) ?? [];
  const cause = !missing
    ? text
    : file.includes('/') && existsSync(file)
      ? 'its interpreter is missing; check its first line, also for Windows line endings'
      : 'no such command';
  say(`cannot run "${file}": ${cause}`);
  return missing ? EXIT.notFound : EXIT.notExecutable;
}

function reportStillClosed(error: Error): void {
  const cause =
    error instanceof SidecarTooOldError ? 'the sidecar is too old to prevent it' : error.message;
  say(`if the Lock has a minInterval, the key may stay closed: ${cause}`);
}
