// A key passes from a holder at one sidecar to a waiter at another.
import { randomUUID } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';

import { sidecarAt } from './connections.ts';
import { LOCK } from './names.ts';

export interface HandOver {
  /** Times since the epoch, in milliseconds, so that another process can compare its own. */
  readonly releasedAt: number;
  readonly grantedAt: number;
}

/** Long enough for the waiter to stand in line. */
const HOLD_MS = 30;

export async function handOver(job: {
  sidecars: readonly string[];
  times: number;
}): Promise<HandOver[]> {
  const key = randomUUID();
  const take = (turn: number) => sidecarAt(job.sidecars[turn % 2] ?? '').lock(LOCK, key);
  const now = (): number => performance.timeOrigin + performance.now();
  const handOvers: HandOver[] = [];
  let hold = await take(0);
  for (let turn = 1; turn <= job.times; turn++) {
    const next = take(turn);
    await sleep(HOLD_MS);
    const [releasedAt, released] = [now(), hold.release()];
    hold = await next;
    handOvers.push({ releasedAt, grantedAt: now() });
    await released;
  }
  await hold.release();
  return handOvers;
}
