import type { CounterCalls } from './counter-calls.ts';
import type { AddOptions } from './counter-types.ts';
import { LimitReachedError, ReservationLapsedError } from './errors.ts';

const RESERVATION_MS = 60_000;

/** Reserves, runs, and confirms or gives back. */
export async function withQuota<T>(
  counters: Pick<CounterCalls, 'add' | 'remove' | 'confirm'>,
  [counter, key, id]: readonly [counter: string, key: string, id: string],
  work: () => T | Promise<T>,
  { amount, ttlMs = RESERVATION_MS, signal }: AddOptions,
): Promise<T> {
  const { admitted, used, limit } = await counters.add(counter, key, id, { amount, ttlMs, signal });
  if (!admitted) throw new LimitReachedError(counter, key, used, limit);

  let result: T;
  try {
    result = await work();
  } catch (error) {
    // A repeated create fails because its resource exists, and that one must stay counted.
    // Should this call fail too, the reservation lapses by itself.
    await counters.remove(counter, key, id, { reservationOnly: true }).catch(() => {});
    throw error;
  }

  if (await counters.confirm(counter, key, id)) return result;
  // The resource exists by now, so it is counted after all if there is still room.
  if ((await counters.add(counter, key, id, { amount })).admitted) return result;
  throw new ReservationLapsedError(counter, key, id, result);
}
