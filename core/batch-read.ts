// Reading many items from a store that may give only some of them at a time.
import { isPassing, StoreError } from './errors.ts';
import { backoffMs, patienceMs } from './retry.ts';
import { sleep, type Runtime } from './runtime.ts';
import type { Item, ItemKey, Table } from './table.ts';

const MAX_BATCH_KEYS = 100;

/** By the very objects that were asked for. A key that has no item is there too. */
export type ItemsRead = ReadonlyMap<ItemKey, Item | undefined>;

/** The fault that ended a `getMany`, with what had been read by then. */
export class PartialRead extends StoreError {
  readonly read: ItemsRead;

  constructor(cause: StoreError, read: ItemsRead) {
    super(cause.fault, cause.message, { cause, throttledBy: cause.throttledBy });
    this.read = read;
  }
}

/** Makes a `getMany` of requests that each read at least one of their keys, or fail. */
export async function getInBatches(
  keys: readonly ItemKey[],
  request: (keys: readonly ItemKey[]) => Promise<ItemsRead>,
): Promise<(Item | undefined)[]> {
  const read = new Map<ItemKey, Item | undefined>();
  const readBatch = async (batch: readonly ItemKey[]): Promise<void> => {
    for (let rest = batch; rest.length > 0; rest = rest.filter((key) => !read.has(key))) {
      for (const [key, item] of await request(rest)) read.set(key, item);
    }
  };
  const batches: Promise<void>[] = [];
  for (let at = 0; at < keys.length; at += MAX_BATCH_KEYS) {
    batches.push(readBatch(keys.slice(at, at + MAX_BATCH_KEYS)));
  }
  for (const result of await Promise.allSettled(batches)) {
    if (result.status === 'fulfilled') continue;
    throw isPassing(result.reason) && read.size > 0
      ? new PartialRead(result.reason, read)
      : result.reason;
  }
  return keys.map((key) => read.get(key));
}

/** Reads through passing faults. It keeps what it has, and gives up only while it gets nothing. */
export async function readMany(
  runtime: Runtime,
  table: Pick<Table, 'getMany'>,
  keys: readonly ItemKey[],
): Promise<(Item | undefined)[]> {
  const read = new Map<ItemKey, Item | undefined>();
  let progressAt = runtime.clock.now();
  for (let failures = 1; ; failures++) {
    const rest = keys.filter((key) => !read.has(key));
    try {
      const items = await table.getMany(rest);
      rest.forEach((key, index) => read.set(key, items[index]));
      return keys.map((key) => read.get(key));
    } catch (error) {
      if (error instanceof PartialRead) {
        for (const [key, item] of error.read) read.set(key, item);
        progressAt = runtime.clock.now();
      }
      if (!isPassing(error) || runtime.clock.now() - progressAt >= patienceMs(error)) throw error;
      await sleep(runtime.clock, backoffMs(runtime, failures));
    }
  }
}
