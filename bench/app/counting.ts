// Adds and increments on one key.
import { randomUUID } from 'node:crypto';

import { paperAdd, paperUsed } from '../peers/paper-counter.ts';
import { transactionAdd, transactionUsed } from '../peers/transaction-counter.ts';
import { runCallers, type Load } from './callers.ts';
import { sidecarAt, storeAt } from './connections.ts';
import { COUNTERS } from './names.ts';

export type Counter =
  | { readonly kind: 'quota'; readonly sidecar: string; readonly name: string }
  | { readonly kind: 'tally'; readonly sidecar: string }
  | { readonly kind: 'paper'; readonly endpoint: string; readonly limit: number }
  | { readonly kind: 'transaction'; readonly endpoint: string; readonly limit: number };

export interface CountReport {
  readonly admitted: number;
  readonly refused: number;
  readonly errors: number;
  readonly elapsedMs: number;
}

interface Subject {
  readonly counter: Counter;
  readonly key: string;
}

export async function count(job: Load & Subject): Promise<CountReport> {
  const outcomes = { admitted: 0, refused: 0, errors: 0 };
  const elapsedMs = await runCallers(job, () =>
    add(job, randomUUID()).then(
      (admitted) => outcomes[admitted ? 'admitted' : 'refused']++,
      () => outcomes.errors++,
    ),
  );
  return { ...outcomes, elapsedMs };
}

async function add({ counter, key }: Subject, id: string): Promise<boolean> {
  switch (counter.kind) {
    case 'quota':
      return (await sidecarAt(counter.sidecar).counters.add(counter.name, key, id)).admitted;
    case 'tally':
      await sidecarAt(counter.sidecar).counters.increment(COUNTERS.tally, key);
      return true;
    case 'paper':
      return paperAdd(storeAt(counter.endpoint), key, id, counter.limit);
    case 'transaction':
      return transactionAdd(storeAt(counter.endpoint), key, id, counter.limit);
  }
}

/** What the store holds, to check a measurement against. */
export async function used({ counter, key }: Subject): Promise<{ used: number; eventual: number }> {
  switch (counter.kind) {
    case 'quota':
      return sidecarAt(counter.sidecar).counters.get(counter.name, key);
    case 'tally':
      return sidecarAt(counter.sidecar).counters.get(COUNTERS.tally, key);
    case 'paper':
      return paperUsed(storeAt(counter.endpoint), key);
    case 'transaction': {
      const used = await transactionUsed(storeAt(counter.endpoint), key);
      return { used, eventual: used };
    }
  }
}
