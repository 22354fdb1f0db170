import { randomUUID } from 'node:crypto';
import type { CounterCalls } from './counter-calls.ts';
import type { Admission, QuotaOptions } from './counter-types.ts';
import { LimitReachedError, ReservationLapsedError, SidecarTooOldError } from './errors.ts';
import { warnOnce } from './options.ts';

type Counters = Pick<CounterCalls, 'add' | 'remove' | 'confirm'>;
type EntryName = readonly [counter: string, key: string, id: string];

const RESERVATION_MS = 60_000;

/** How long a cancelled call's share is given back in the background, and keeps a process alive. */
const TIDY_MS = 2_000;

/** Reserves, runs, and confirms or gives back. */
export async function withQuota<T>(
  counters: Counters,
  entry: EntryName,
  work: () => T | Promise<T>,
  options: QuotaOptions,
): Promise<T> {
  const [counter, key, id] = entry;
  // Other calls on this id may share the reservation, and each gives back only its own share.
  const requestId = randomUUID();
  const { admitted, used, limit } = await reserve(counters, entry, requestId, options);
  if (!admitted) throw new LimitReachedError(counter, key, used, limit);

  let result: T;
  try {
    result = await work();
  } catch (error) {
    await giveBack(counters, entry, requestId);
    throw error;
  }

  if (await counters.confirm(...entry)) return result;
  // The resource exists by now, so it is counted after all if there is still room.
  if ((await counters.add(...entry, { amount: options.amount })).admitted) return result;
  throw new ReservationLapsedError(counter, key, id, result);
}

async function reserve(
  counters: Counters,
  entry: EntryName,
  requestId: string,
  { amount, ttlMs = RESERVATION_MS, signal }: QuotaOptions,
): Promise<Admission> {
  signal?.throwIfAborted();
  try {
    return await counters.add(...entry, { amount, ttlMs, requestId, signal });
  } catch (error) {
    if (error instanceof SidecarTooOldError)
      return counters.add(...entry, { amount, ttlMs, signal });
    if (signal?.aborted) void giveBack(counters, entry, requestId, AbortSignal.timeout(TIDY_MS));
    throw error;
  }
}

/** Never fails: a share that is not given back lapses by itself. */
async function giveBack(
  counters: Counters,
  entry: EntryName,
  requestId: string,
  signal?: AbortSignal,
): Promise<void> {
  try {
    await counters.remove(...entry, { reservationOnly: true, requestId, signal });
  } catch (error) {
    if (!(error instanceof SidecarTooOldError)) return;
    warnOnce(
      'TALLYLOCK_SIDECAR_TOO_OLD',
      `the Tallylock sidecar at ${error.address} is too old to tell one call's reservation from ` +
        "another's, so the room of a failed withQuota stays taken until its ttlMs has passed. " +
        'Upgrade the sidecar',
    );
  }
}
