// One caller takes several free keys at once, or one free path.
import { randomUUID } from 'node:crypto';

import { runCallers } from './callers.ts';
import { sidecarAt } from './connections.ts';
import { LOCK, PATH_LOCK } from './names.ts';

export interface Batch {
  readonly keys?: number;
  readonly segments?: number;
  readonly waitMs: number;
}

/** Returns the time of each acquire. */
export async function takeBatches(
  job: Batch & { sidecar: string; calls: number },
): Promise<number[]> {
  const { keys = 1, segments, waitMs, sidecar, calls } = job;
  const { locks } = sidecarAt(sidecar);
  const fresh = (length: number): string[] => Array.from({ length }, () => randomUUID());
  const waitsMs: number[] = [];
  await runCallers({ callers: 1, calls }, async () => {
    const wanted = segments ? fresh(segments).join('/') : fresh(keys);
    const askedAt = performance.now();
    const hold = await locks.acquire(segments ? PATH_LOCK : LOCK, wanted, { waitMs });
    waitsMs.push(performance.now() - askedAt);
    await hold.release();
  });
  return waitsMs;
}
