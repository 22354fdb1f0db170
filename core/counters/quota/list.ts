// Lists a key's entries in the order of their ids, by merging its partitions.
import type { CounterKey, CounterPorts, ListedEntry, ListResult, Paging } from '../api.ts';
import { decodeEntry, hasLapsed, isLive } from '../items/entry.ts';
import { entryPks } from '../items/layout.ts';
import { encodeToken, readPaging, readSlice } from '../items/pages.ts';

/** Bounds the work of one call where tombstones outnumber the entries. */
const MAX_SLICES = 10;

export async function listEntries(
  ports: CounterPorts,
  request: CounterKey & Paging,
): Promise<ListResult> {
  const { pageSize, after: start } = readPaging(request);
  let after = start;
  const entries: ListedEntry[] = [];
  for (let slices = 0; slices < MAX_SLICES; slices++) {
    const queries = entryPks(request).map((pk) => ({
      pk,
      after: after ? { pk, sk: after } : undefined,
    }));
    const slice = await readSlice(ports, queries, 'sk', pageSize);
    const { earliest, latest } = ports.storeClock.now();
    for (const entry of slice.items.map(decodeEntry)) {
      if (isLive(entry) && !hasLapsed(entry, earliest)) {
        if (entries.length === pageSize) return { entries, nextPageToken: encodeToken(after) };
        const lapsesInMs = entry.lapsesAt && Math.max(0, entry.lapsesAt - latest);
        entries.push({ id: entry.id, amount: entry.amount, lapsesInMs });
      }
      after = entry.id;
    }
    if (slice.isLast) return { entries, nextPageToken: '' };
  }
  return { entries, nextPageToken: encodeToken(after) };
}
