import type { Runtime } from '../core/runtime.ts';

/** Within a fifth of `ms` either way, so that what started together drifts apart. */
export function jittered({ random }: Runtime, ms: number): number {
  return ms * (0.8 + 0.4 * random.fraction());
}

/** From a quarter of a second, doubling up to `maxMs`; `failures` counts from 1. */
export function retryDelayMs(runtime: Runtime, failures: number, maxMs: number): number {
  return jittered(runtime, Math.min(maxMs, 125 * 2 ** failures));
}
