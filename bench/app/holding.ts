// Attached holds that an app keeps, and re-enters.
import { randomUUID } from 'node:crypto';

import type { Hold } from '../../client/index.ts';
import { runCallers } from './callers.ts';
import { sidecarAt } from './connections.ts';
import { LOCK } from './names.ts';

const kept: Hold[] = [];

/** Takes holds on new keys, and keeps them until the app ends. */
export async function keepHolds({ sidecar, holds }: { sidecar: string; holds: number }) {
  await runCallers({ callers: 64, calls: holds }, async () => {
    kept.push(await sidecarAt(sidecar).lock(LOCK, randomUUID()));
  });
}

export async function lostHolds(): Promise<number> {
  return kept.filter(({ loss }) => loss).length;
}

/** Takes and releases a nested hold inside the last one kept. Returns the time of each acquire. */
export async function reenter({ sidecar, calls }: { sidecar: string; calls: number }) {
  const outer = kept.at(-1);
  if (!outer) throw new Error('there is no hold to re-enter');
  const waitsMs: number[] = [];
  await runCallers({ callers: 1, calls }, async () => {
    const askedAt = performance.now();
    const inner = await sidecarAt(sidecar).lock(LOCK, outer.keys, { owner: outer.owner });
    waitsMs.push(performance.now() - askedAt);
    await inner.release();
  });
  return waitsMs;
}
