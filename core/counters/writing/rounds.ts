// Bounds for the loops of the counter protocols.
import { quote, TallylockError } from '../../errors.ts';
import type { Clock } from '../../runtime.ts';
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

export function throwIfOutOfTime(of: CounterKey, hasTime: () => boolean): void {
  if (!hasTime())
    throw new TallylockError('deadline_exceeded', `ran out of time on ${describeKey(of)}`);
}

export function isOutOfTime(error: unknown): boolean {
  return error instanceof TallylockError && error.code === 'deadline_exceeded';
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

const TURNS_AT_ONCE = 16;
const TURN_MS = 250;
const MAX_RUNNING = 256;

/** Works through keys a few at a time. Work that outlasts its turn runs on beside the next. */
export async function inTurns<T>(
  clock: Clock,
  items: Iterable<T>,
  work: (item: T) => Promise<void>,
): Promise<void> {
  const running = new Set<Promise<void>>();
  const errors: unknown[] = [];
  await inParallel(items, TURNS_AT_ONCE, async (item) => {
    const done: Promise<void> = work(item)
      .catch((error: unknown) => void errors.push(error))
      .finally(() => running.delete(done));
    running.add(done);
    await new Promise<void>((resolve) => {
      const cancel = clock.after(TURN_MS, () => running.size < MAX_RUNNING && resolve());
      void done.then(cancel).then(resolve);
    });
  });
  await Promise.all(running);
  if (errors.length > 0) throw errors[0];
}
