// A key goes round the sidecars. While one holds it, each of the others has a waiter.
import { randomUUID } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';

import type { Hold } from '../../client/index.ts';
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
  const { sidecars, times } = job;
  const take = (turn: number) => sidecarAt(sidecars[turn % sidecars.length] ?? '').lock(LOCK, key);
  const now = (): number => performance.timeOrigin + performance.now();
  const handOvers: HandOver[] = [];
  const line = new Map<number, Promise<[number, Hold]>>();
  let hold = await take(0);
  for (let turn = 1; turn <= times || line.size > 0; turn++) {
    if (turn <= times)
      line.set(
        turn,
        take(turn).then((granted) => [turn, granted]),
      );
    await sleep(HOLD_MS);
    if (turn < sidecars.length - 1) continue;
    const [releasedAt, released] = [now(), hold.release()];
    // A slow waiter may have been overtaken on its way to the line.
    const [served, next] = await Promise.race(line.values());
    line.delete(served);
    hold = next;
    handOvers.push({ releasedAt, grantedAt: now() });
    await released;
  }
  await hold.release();
  return handOvers;
}
