// Stops the command before its hold can lapse, and when it is lost.
import type { Hold } from '../../client/index.ts';
import { say } from '../output.ts';
import type { Job } from './job.ts';

/** SIGKILL goes out this long before the hold lapses, for a late timer and a slow exit. */
const KILL_MARGIN_MS = 250;

/**
 * At `maxHold`, or with a frozen sidecar, the validity just stops growing. So the stop begins
 * when only the grace period is left, and does not wait for the loss.
 */
export function stopBeforeLapse(hold: Hold, job: Job, graceMs: number): { dismiss(): boolean } {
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
