// When a request is sent again. A store that is short of capacity serves whoever asks first, so
// after a failure a holder asks again soon, and those who only want a key leave the capacity to it.
import { hasFault } from '../errors.ts';
import { backoffMs } from '../retry.ts';
import type { Clock, Runtime } from '../runtime.ts';

const HOLDER_MS = 100;
const OTHERS_MS = 3000;
/** Several round trips of a distant pod, and a twentieth of a request's deadline. */
const HEDGE_MS = 100;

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

/**
 * Sends a read once more if it is slow, since a whole line can be waiting for it. Both copies begin
 * after the call, so either answer is as fresh as the caller needs. Only the first can fail it.
 */
export function hedged<T>(clock: Clock, read: () => Promise<T>): Promise<T> {
  return new Promise((resolve, reject) => {
    const first = read();
    const cancel = clock.after(HEDGE_MS, () => void read().then(resolve, () => undefined));
    void first.then(resolve, reject).finally(cancel);
  });
}
