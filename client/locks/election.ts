import { hostname } from 'node:os';
import { TallylockError, TooSoonError } from '../errors.ts';
import { checkOptions } from '../options.ts';
import { freshOwner } from '../owners/scope.ts';
import { pause } from '../timing.ts';
import type { Hold } from './hold-types.ts';
import type { LockOptions } from '../types.ts';

export interface LeadOptions {
  /** Aborting it resigns, or leaves the line. */
  readonly signal?: AbortSignal;
  /** What watchers see in front of the `/` in the leader's owner. Defaults to the host name. */
  readonly name?: string;
  /** Hears of each lost term and each passing failure, after which the campaign goes on. */
  readonly onError?: (error: TallylockError) => void;
}

export interface Term {
  /** Aborts when leadership is lost or resigned. Stop, and return. */
  readonly signal: AbortSignal;
  readonly hold: Hold;
}

/** What mends itself. Anything else, such as an undeclared Lock, ends the campaign. */
const PASSING = new Set([
  'lost',
  'too_soon',
  'unavailable',
  'deadline_exceeded',
  'resource_exhausted',
]);

const RETRY_MS = 1_000;

/** Resolves once `work` has returned without losing its term, or the signal has aborted. */
export async function campaign(
  take: (options: LockOptions) => Promise<Hold>,
  work: (term: Term) => unknown,
  options: LeadOptions,
): Promise<void> {
  checkOptions('lead', options, ['signal', 'name', 'onError']);
  const { signal, name = hostname().slice(0, 64), onError } = options;
  while (!signal?.aborted) {
    let hold: Hold;
    try {
      // An owner for each term: candidates that share a trace must not re-enter.
      hold = await take({ owner: `${name}/${freshOwner().slice(-12)}`, waitMs: Infinity, signal });
    } catch (error) {
      if (signal?.aborted) return;
      if (!(error instanceof TallylockError && PASSING.has(error.code))) throw error;
      onError?.(error);
      const closedMs = error instanceof TooSoonError ? error.retryAfterMs : 0;
      await pause(Math.min(Math.max(closedMs, RETRY_MS), 60_000), signal);
      continue;
    }
    await serve(hold, work, signal);
    if (!hold.loss) return;
    onError?.(hold.loss);
  }
}

async function serve(
  hold: Hold,
  work: (term: Term) => unknown,
  resigned: AbortSignal | undefined,
): Promise<void> {
  const signal = resigned ? AbortSignal.any([hold.signal, resigned]) : hold.signal;
  try {
    if (!signal.aborted) await work({ signal, hold });
  } catch (error) {
    hold.clearValue();
    // Throwing is how most code answers an abort.
    if (!signal.aborted) throw error;
  } finally {
    if (hold.loss) hold.clearValue();
    await hold.release();
  }
}
