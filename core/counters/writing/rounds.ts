// Bounds for the loops of the counter protocols.
import { quote, TallylockError } from '../../errors.ts';
import type { CounterKey } from '../api.ts';

const MAX_ROUNDS = 100;

/** For a loop that goes round again only when somebody else's write came first. */
export async function untilDecided<T>(
  of: CounterKey,
  round: () => Promise<T | undefined>,
): Promise<T> {
  for (let rounds = 0; rounds < MAX_ROUNDS; rounds++) {
    const result = await round();
    if (result !== undefined) return result;
  }
  throw new TallylockError('unavailable', `${describeKey(of)} is changing too fast; try again`);
}

/** Comes between reading an entry and acting on it: it may be newer than the caller's interest. */
export function throwIfCancelled(signal: AbortSignal | undefined): void {
  if (signal?.aborted) throw new TallylockError('canceled', 'the caller cancelled the call');
}

export function describeKey({ counter, key }: CounterKey): string {
  return `key ${quote(key)} of Counter ${quote(counter)}`;
}

export function chunks<T>(items: readonly T[], size: number): T[][] {
  return Array.from({ length: Math.ceil(items.length / size) }, (_, n) =>
    items.slice(n * size, (n + 1) * size),
  );
}

/** Works through the items, `width` at a time. */
export async function inParallel<T>(
  items: Iterable<T>,
  width: number,
  work: (item: T) => Promise<void>,
): Promise<void> {
  const queue = [...items].values();
  const worker = async (): Promise<void> => {
    for (const item of queue) await work(item);
  };
  await Promise.all(Array.from({ length: width }, worker));
}
