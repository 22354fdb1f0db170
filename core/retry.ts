import { isPassing, type StoreError } from './errors.ts';
import { sleep, type Runtime } from './runtime.ts';

/** How long a call keeps trying through passing store faults before its caller hears of them. */
export const PATIENCE_MS = 8_000;

/** A refused connection is seldom over in a moment, so the caller hears of it sooner. */
const UNREACHABLE_PATIENCE_MS = 1_500;

export function patienceMs(error: StoreError): number {
  return error.fault === 'unreachable' ? UNREACHABLE_PATIENCE_MS : PATIENCE_MS;
}

/** Exponential backoff with jitter; `failures` counts from 1. */
export function backoffMs({ random }: Runtime, failures: number): number {
  return Math.min(500, 4 * 2 ** Math.min(failures, 10)) * (0.25 + 0.75 * random.fraction());
}

/** Repeats an attempt through passing faults. The attempt must be safe to apply twice. */
export async function retry<T>(runtime: Runtime, attempt: () => Promise<T>): Promise<T> {
  const startedAt = runtime.clock.now();
  for (let failures = 1; ; failures++) {
    try {
      return await attempt();
    } catch (error) {
      if (!isPassing(error) || runtime.clock.now() - startedAt >= patienceMs(error)) throw error;
      await sleep(runtime.clock, backoffMs(runtime, failures));
    }
  }
}
