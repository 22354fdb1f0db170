import { Tallylock, TallylockError, type Hold } from '../../client/index.ts';
import { reportFailure } from '../failure.ts';
import { harmless } from '../output.ts';
import { startJob, type Job } from './job.ts';
import { EXIT, type RunOptions } from './contract.ts';

/** SIGKILL goes out this long before the hold lapses, for a late timer and a slow exit. */
const KILL_MARGIN_MS = 250;

/** Returns the exit code. */
export async function runUnderLock(
  lock: string,
  key: string,
  argv: readonly string[],
  options: RunOptions,
): Promise<number> {
  const { address, owner, within, permits, group, priority } = options;
  try {
    const hold = await new Tallylock({ address }).lock(lock, key, {
      waitMs: options.skip ? 0 : (options.wait ?? Infinity),
      mode: options.shared ? 'shared' : 'exclusive',
      owner,
      within,
      permits,
      group,
      priority,
    });
    return await runHolding(hold, argv, options.grace);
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

async function runHolding(hold: Hold, argv: readonly string[], graceMs: number): Promise<number> {
  let job: Job;
  try {
    job = await startJob(argv, {
      ...process.env,
      TALLYLOCK_ADDRESS: hold.address,
      TALLYLOCK_OWNER: hold.owner,
      TALLYLOCK_FENCING_TOKEN: String(hold.fencingToken),
      TALLYLOCK_HOLD: hold.id,
    });
  } catch (error) {
    await hold.release();
    const { code, message } = error as NodeJS.ErrnoException;
    const cause = { ENOENT: 'no such command', EACCES: 'permission denied' }[code ?? ''];
    say(`cannot run "${argv[0]}": ${cause ?? message}`);
    return code === 'ENOENT' ? EXIT.notFound : EXIT.notExecutable;
  }

  const guard = stopBeforeLapse(hold, job, graceMs);
  const exitCode = await job.exited;
  const stopped = guard.dismiss();
  await hold.release();
  if (stopped) return EXIT.lost;
  if (hold.loss) throw hold.loss;
  return exitCode;
}

/**
 * At `maxHold`, or with a frozen sidecar, the validity just stops growing. So the stop begins
 * when only the grace period is left, and does not wait for the loss.
 */
function stopBeforeLapse(hold: Hold, job: Job, graceMs: number): { dismiss(): boolean } {
  let stopped = false;
  let longestMs = 0;
  let timer: NodeJS.Timeout | undefined;
  const untilKillMs = (): number => hold.validUntil - performance.now() - KILL_MARGIN_MS;

  const stop = (why: string): void => {
    if (stopped) return;
    stopped = true;
    job.stop(Math.max(0, Math.min(graceMs, untilKillMs())));
    say(`${why}; stopping the command`);
  };
  const check = (): void => {
    const leftMs = untilKillMs();
    // A healthy hold is renewed before half of its validity has gone.
    longestMs = Math.max(longestMs, leftMs);
    const spareMs = leftMs - Math.min(graceMs, longestMs / 2);
    if (spareMs <= 0) {
      return stop(
        "the hold is about to lapse: it has reached the Lock's maxHold or is not renewed",
      );
    }
    // Renewals that arrived while this process was paused are read before the next check.
    timer = setTimeout(() => setImmediate(() => timer && check()), Math.min(spareMs, 1000));
  };
  const onLoss = (): void => stop(hold.loss?.message ?? 'lost the hold');

  hold.signal.addEventListener('abort', onLoss);
  if (hold.loss) onLoss();
  else check();
  return {
    dismiss() {
      clearTimeout(timer);
      timer = undefined;
      hold.signal.removeEventListener('abort', onLoss);
      return stopped;
    },
  };
}

function say(message: string): void {
  process.stderr.write(`tallylock: ${harmless(message)}\n`);
}
