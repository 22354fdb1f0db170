// Lists a key's entries in the order of their ids, by merging its partitions.
import { checkRange, invalid } from '../../input.ts';
import { retry } from '../../retry.ts';
import type { CounterKey, CounterPorts, ListedEntry, ListRequest, ListResult } from '../api.ts';
import { decodeEntry, hasLapsed, isLive, type Entry } from '../items/entry.ts';
import { entryPks } from '../items/layout.ts';
import { DEFAULT_PAGE_SIZE, MAX_ID_BYTES, MAX_PAGE_SIZE } from '../limits.ts';

/** Bounds the work of one call where tombstones outnumber the entries. */
const MAX_SLICES = 10;

/** Tells a token from stray text, and leaves room for other kinds. */
const TOKEN_PREFIX = 'a1.';

export async function listEntries(ports: CounterPorts, request: ListRequest): Promise<ListResult> {
  const pageSize = request.pageSize ?? DEFAULT_PAGE_SIZE;
  checkRange('page_size', pageSize, 1, MAX_PAGE_SIZE);
  let after = request.pageToken ? decodeToken(request.pageToken) : undefined;
  const entries: ListedEntry[] = [];
  for (let slices = 0; slices < MAX_SLICES; slices++) {
    const slice = await readSlice(ports, request, after, Math.ceil(pageSize / 4) + 8);
    const { earliest, latest } = ports.storeClock.now();
    for (const entry of slice.entries) {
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

/** Every entry after an id, up to the first id at which some partition has more to give. */
async function readSlice(
  { runtime, table }: CounterPorts,
  of: CounterKey,
  sk: string | undefined,
  limit: number,
): Promise<{ entries: Entry[]; isLast: boolean }> {
  const pages = await Promise.all(
    entryPks(of).map((pk) =>
      retry(runtime, () => table.query({ pk, limit, after: sk ? { pk, sk } : undefined })),
    ),
  );
  const [end] = pages.flatMap(({ next }) => (next ? String(next.sk) : [])).sort(byBytes);
  const entries = pages
    .flatMap(({ items }) => items.map(decodeEntry))
    .filter(({ id }) => end === undefined || byBytes(id, end) <= 0)
    .sort((a, b) => byBytes(a.id, b.id));
  return { entries, isLast: end === undefined };
}

/** The store's order, which differs from JavaScript's beyond the basic plane. */
function byBytes(a: string, b: string): number {
  return Buffer.compare(Buffer.from(a), Buffer.from(b));
}

function encodeToken(id = ''): string {
  return TOKEN_PREFIX + Buffer.from(id).toString('base64url');
}

function decodeToken(token: string): string {
  const id = Buffer.from(token.slice(TOKEN_PREFIX.length), 'base64url').toString();
  if (encodeToken(id) === token && Buffer.byteLength(id) <= MAX_ID_BYTES) return id;
  throw invalid('page_token is malformed; pass the next_page_token of the page before');
}
