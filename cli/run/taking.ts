// Takes the hold of `tallylock run`, or says why not.
import { Channel } from '../../client/channel.ts';
import { LockBusyError, TooSoonError, type Hold, type Tallylock } from '../../client/index.ts';
import { SIDECAR } from '../../client/methods.ts';
import { say } from '../output.ts';
import { dieOf, FATAL_SIGNALS, handleSignals } from '../signals.ts';
import type { RunOptions } from './contract.ts';

/** A signal ends the process, once a grant that crossed it has been given back. */
export async function takeHold(
  tallylock: Tallylock,
  lock: string,
  key: string,
  options: RunOptions,
): Promise<Hold> {
  const stop = new AbortController();
  handleSignals(FATAL_SIGNALS, (name) => (stop.signal.aborted ? dieOf(name) : stop.abort(name)));
  const { owner, within, permits, group, priority } = options;
  const mode = options.shared ? 'shared' : 'exclusive';
  const request = { owner, within, permits, group, priority, mode, signal: stop.signal } as const;
  const waitMs = options.skip ? 0 : (options.wait ?? Infinity);
  try {
    if (options.retryFailed) await requireRetries(options.address, stop.signal);
    // The single try is what names the holder.
    return await tallylock.lock(lock, key, { ...request, waitMs: 0 }).catch((error: unknown) => {
      if (!isWorthWaiting(error, waitMs)) throw error;
      say(`${error.message}; waiting`);
      return tallylock.lock(lock, key, { ...request, waitMs });
    });
  } catch (error) {
    if (stop.signal.aborted) dieOf(stop.signal.reason as NodeJS.Signals);
    throw error;
  }
}

function isWorthWaiting(error: unknown, waitMs: number): error is Error {
  if (error instanceof TooSoonError) return waitMs > error.retryAfterMs;
  return error instanceof LockBusyError && waitMs > 0;
}

/** Asked first, since after the command has failed it would be too late. */
async function requireRetries(address: string, signal: AbortSignal): Promise<void> {
  const channel = new Channel(address, undefined);
  try {
    await channel.call(SIDECAR.describe, {}, signal, '--retry-failed');
  } finally {
    channel.close();
  }
}
