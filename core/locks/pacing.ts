// How long a request waits after a failure. A store that is short of capacity serves whoever asks
// first, so a holder asks again soon and those who only want a key leave the capacity to it.
import { hasFault } from '../errors.ts';
import { backoffMs } from '../retry.ts';
import type { Runtime } from '../runtime.ts';

const HOLDER_MS = 100;
const OTHERS_MS = 3000;

/** `failures` counts from 1. */
export function pauseMs(
  runtime: Runtime,
  error: unknown,
  failures: number,
  holder: boolean,
): number {
  if (!hasFault(error, 'throttled')) return backoffMs(runtime, failures);
  const mostMs = holder
    ? Math.min(HOLDER_MS, 4 * 2 ** failures)
    : Math.min(OTHERS_MS, 10 * 3 ** failures);
  return mostMs * (0.25 + 0.75 * runtime.random.fraction());
}
