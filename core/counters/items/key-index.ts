// The keys of each quota, as rows of the table's index. A key's best-effort count joins the index
// with its first write, and stays. The sweep reads other partitions of the same index.
import { set } from '../../clauses.ts';
import { joinKey, updateItem } from '../../format.ts';
import { retry } from '../../retry.ts';
import type { Change, Item } from '../../table.ts';
import type { CounterKey, CounterPorts } from '../api.ts';
import { bestEffortKey, spread } from './layout.ts';
import { setExpiry } from './period-name.ts';

/** When a period starts, all its keys arrive at once. */
const KEY_PARTITIONS = 8;

export function keyIndexPks(counter: string): string[] {
  return Array.from({ length: KEY_PARTITIONS }, (_, n) => joinKey('keys', counter, String(n)));
}

function isIndexed(bestEffort: Item | undefined): boolean {
  return bestEffort?.upk !== undefined;
}

/** What a best-effort count needs once: its place in the index, and its period's expiry. */
export function firstChanges({ counter, key }: CounterKey, seen: Item | undefined): Change[] {
  if (isIndexed(seen)) return [];
  const pk = joinKey('keys', counter, String(spread(key, KEY_PARTITIONS)));
  return [set('upk', pk), set('usk', key), ...setExpiry(counter)];
}

/** For a count that version 0.1.0 made. A current sidecar's first write does this in passing. */
export async function ensureIndexed(
  { runtime, table }: CounterPorts,
  of: CounterKey,
  seen: Item | undefined,
): Promise<void> {
  if (isIndexed(seen)) return;
  const write = updateItem(bestEffortKey(of), firstChanges(of, seen));
  await retry(runtime, () => table.write(write));
}
