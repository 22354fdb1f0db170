import { jest } from '@jest/globals';
import type { Runtime } from '../../core/runtime.ts';
import { nodeRuntime, SILENT } from '../../store/node-runtime.ts';

/** A runtime without jitter, on Jest's fake timers. */
export function virtualRuntime(): Runtime {
  jest.useFakeTimers({ doNotFake: ['queueMicrotask', 'nextTick'] });
  const runtime = nodeRuntime(SILENT);
  return { ...runtime, random: { ...runtime.random, fraction: () => 0.5 } };
}

export const pass = (ms: number) => jest.advanceTimersByTimeAsync(ms);
