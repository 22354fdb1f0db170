import { randomBytes } from 'node:crypto';
import type { Log, Runtime } from '../core/runtime.ts';

/** Node runs a longer timer at once. */
const MAX_TIMER_MS = 2 ** 31 - 1;

/** Random bytes are drawn in bulk, because every acquire needs an id. */
const RANDOM_BYTES = 3 * 1024;

export function after(delayMs: number, call: () => void): () => void {
  let timer: NodeJS.Timeout;
  const wait = (leftMs: number): void => {
    timer =
      leftMs > MAX_TIMER_MS
        ? setTimeout(wait, MAX_TIMER_MS, leftMs - MAX_TIMER_MS)
        : setTimeout(call, Math.max(0, Math.ceil(leftMs)));
  };
  wait(delayMs);
  return () => clearTimeout(timer);
}

/** The runtime of a real process. */
export function nodeRuntime(log: Log): Runtime {
  let unused = Buffer.alloc(0);
  const id = (length: number): string => {
    const bytes = Math.ceil(length / 4) * 3;
    if (unused.length < bytes) unused = randomBytes(Math.max(bytes, RANDOM_BYTES));
    const text = unused.toString('base64url', 0, bytes).slice(0, length);
    unused = unused.subarray(bytes);
    return text;
  };
  return {
    clock: { now: () => performance.now(), after },
    random: { fraction: Math.random, id },
    log,
  };
}

/** For commands and tests that report through their results. */
export const SILENT: Log = { debug() {}, info() {}, warn() {}, error() {} };
