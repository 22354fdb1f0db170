import type { AcquireOutcome, AcquireRequest, Locks } from '../../core/locks/api.ts';
import { decodeHold } from '../../core/locks/calls/hold-name.ts';
import type { Metrics } from '../metrics.ts';

/** Timed holds that are never released here must not pile up, so the oldest are forgotten. */
const MAX_REMEMBERED = 2048;
const MAX_REMEMBERED_LENGTH = 1024;

/** The lock calls that the services make. */
export type LockCalls = Omit<Locks, 'receive' | 'shutDown' | 'stats'>;

/** Counts acquires and the ends of timed holds. Core itself reports the ends of attached ones. */
export function measuredLocks(locks: Locks, metrics: Metrics): LockCalls {
  const timed = new Map<string, { lock: string; grantedAt: number }>();

  async function measure(
    { lock }: AcquireRequest,
    attempt: () => Promise<AcquireOutcome>,
  ): Promise<AcquireOutcome> {
    const startedAt = performance.now();
    const outcome = await attempt();
    metrics.acquired(lock, outcome.status, performance.now() - startedAt);
    return outcome;
  }

  return {
    ...locks,
    async acquire(request, signal) {
      const outcome = await measure(request, () => locks.acquire(request, signal));
      if (outcome.status === 'granted' && outcome.hold.length <= MAX_REMEMBERED_LENGTH) {
        if (timed.size >= MAX_REMEMBERED) timed.delete(timed.keys().next().value as string);
        timed.set(outcome.hold, { lock: request.lock, grantedAt: performance.now() });
      }
      return outcome;
    },
    hold: (request, ...rest) => measure(request, () => locks.hold(request, ...rest)),
    async release(hold, value, closing) {
      const status = await locks.release(hold, value, closing);
      const known = timed.get(hold);
      timed.delete(hold);
      if (known) {
        metrics.holdEnded(known.lock, performance.now() - known.grantedAt, status);
      } else {
        const { lock, session } = decodeHold('hold', hold);
        if (session === undefined) metrics.foreignHoldEnded(lock, status);
      }
      return status;
    },
  };
}
