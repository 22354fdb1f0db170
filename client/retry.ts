// How long a call keeps trying while the sidecar, or the store behind it, is unavailable.
import type { ServiceError } from '@grpc/grpc-js';
import { TallylockError } from './errors.ts';
import { pause } from './timing.ts';

const RETRY_MS = 15_000;

/** A sidecar that was never reached is more likely absent than restarting. */
const FIRST_CONTACT_MS = 1_500;

/** Kubernetes waits longer and longer before it restarts a container that keeps crashing. */
const WAITER_RETRY_MS = 60_000;

export interface Patience {
  /** Replaces the defaults. */
  readonly retryMs?: number;
  /** When the caller's wait in line ends. Past it, a store that is down is not tried again. */
  readonly waitsUntil?: number;
}

/** A call that waits in line can meet several outages, and has the same patience for each. */
export async function retry<T>(
  attempt: () => Promise<T>,
  signal: AbortSignal | undefined,
  { retryMs, waitsUntil }: Patience,
  wasReached: () => boolean,
): Promise<T> {
  let failingSince: number | undefined;
  for (let failures = 1; ; failures++) {
    const startedAt = performance.now();
    try {
      signal?.throwIfAborted();
      return await attempt();
    } catch (error) {
      if (!isUnavailable(error)) throw error;
      const now = performance.now();
      const waits = waitsUntil !== undefined && now < waitsUntil;
      if (waitsUntil !== undefined && !waits && isStoreDown(error)) throw error;
      if (waits && now - startedAt > RETRY_MS) failingSince = undefined;
      failingSince ??= now;
      const usualMs = wasReached() ? (waits ? WAITER_RETRY_MS : RETRY_MS) : FIRST_CONTACT_MS;
      if (now - failingSince >= (retryMs ?? usualMs)) throw error;
      await pause(Math.min(500, 20 * 2 ** failures), signal);
    }
  }
}

export function isUnavailable(error: unknown): error is TallylockError {
  return error instanceof TallylockError && error.code === 'unavailable';
}

/** The call was not refused for what it asked: it did not get through, and may yet apply. */
export function isUnanswered(error: unknown): boolean {
  const codes = ['unavailable', 'deadline_exceeded', 'resource_exhausted'];
  return error instanceof TallylockError && codes.includes(error.code);
}

/** The sidecar itself said `unavailable`, so it has already tried for as long as is useful. */
function isStoreDown({ cause, message }: TallylockError): boolean {
  const fromSidecar = (cause as Partial<ServiceError> | undefined)?.metadata?.get('content-type');
  return Boolean(fromSidecar?.length) && !message.includes('shutting down');
}
