// Acquire, hold, release, and again. peers/java/Peer.java does the same for the Java client.
import { randomUUID } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';

import { npmLock } from '../peers/npm-lock.ts';
import { runCallers, type Load } from './callers.ts';
import { sidecarAt, storeAt } from './connections.ts';
import { LOCK, PEER_TABLES } from './names.ts';

export type Locker =
  | { readonly kind: 'timed' | 'attached'; readonly sidecars: readonly string[] }
  | { readonly kind: 'npm'; readonly endpoint: string; readonly pollMs?: number }
  | { readonly kind: 'floor'; readonly endpoint: string };

export type Cycles = Load & {
  /** Without one, every cycle takes a new key. */
  readonly key?: string;
  readonly holdMs?: number;
};

export interface CycleReport {
  /** Those within `durationMs`. Callers that wait at its end go on until they are granted. */
  readonly grants: number;
  /** One for each grant, the late ones too. */
  readonly waitsMs: readonly number[];
  readonly elapsedMs: number;
}

/** With `keySpace`, the cycles go round that many keys, and the next job goes on from there. */
type Job = Cycles & { readonly locker: Locker; readonly keySpace?: number };

let cyclesSoFar = 0;

export async function lockCycles(job: Job): Promise<CycleReport> {
  const durationMs = 'durationMs' in job ? job.durationMs : undefined;
  const endsAt = performance.now() + (durationMs ?? Infinity);
  const acquirers = Array.from({ length: job.callers }, (_, n) => acquirer(job.locker, n));
  const held = new Set<string>();
  const waitsMs: number[] = [];
  let grants = 0;

  const elapsedMs = await runCallers(job, async (_, caller) => {
    const key = job.key ?? (job.keySpace ? `key-${cyclesSoFar++ % job.keySpace}` : randomUUID());
    const askedAt = performance.now();
    const release = await acquirers[caller]!(key);
    const now = performance.now();
    waitsMs.push(now - askedAt);
    if (now <= endsAt) grants++;
    if (held.has(key)) throw new Error(`two callers hold ${key} at once`);
    held.add(key);
    if (job.holdMs) await sleep(job.holdMs);
    held.delete(key);
    await release();
  });
  return { grants, waitsMs, elapsedMs: durationMs ?? elapsedMs };
}

/** Its result takes a key, and gives the way to release it. */
function acquirer(locker: Locker, caller: number) {
  if (locker.kind === 'npm') return npmLock(storeAt(locker.endpoint), locker.pollMs);
  if (locker.kind === 'floor') {
    return async (pk: string) => {
      const Item = { pk, sk: 'floor' };
      await storeAt(locker.endpoint).put({ TableName: PEER_TABLES.plain, Item });
      return async () => {};
    };
  }
  const client = sidecarAt(locker.sidecars[caller % locker.sidecars.length] ?? '');
  return async (key: string) => {
    const hold = await (locker.kind === 'timed'
      ? client.locks.acquire(LOCK, key)
      : client.lock(LOCK, key));
    return async () => {
      const status = await hold.release();
      if (status !== 'released') throw new Error(`the hold on ${key} was ${status}`);
    };
  };
}
