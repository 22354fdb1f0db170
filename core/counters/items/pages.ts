// Pages through what is spread over several partitions, in one order.
import { checkRange, invalid } from '../../input.ts';
import { retry } from '../../retry.ts';
import type { Item, Query } from '../../table.ts';
import type { CounterPorts, Paging } from '../api.ts';
import { DEFAULT_PAGE_SIZE, MAX_ID_BYTES, MAX_PAGE_SIZE } from '../limits.ts';

/** Tells a token from stray text, and leaves room for other kinds. */
const TOKEN_PREFIX = 'a1.';

export function readPaging({ pageSize = DEFAULT_PAGE_SIZE, pageToken }: Paging): {
  pageSize: number;
  after: string | undefined;
} {
  checkRange('page_size', pageSize, 1, MAX_PAGE_SIZE);
  return { pageSize, after: pageToken ? decodeToken(pageToken) : undefined };
}

/** The queries' items by their sort key, up to the first at which some partition has more to give. */
export async function readSlice(
  { runtime, table }: CounterPorts,
  queries: readonly Query[],
  sortKey: 'sk' | 'usk',
  pageSize: number,
): Promise<{ items: Item[]; isLast: boolean }> {
  const limit = Math.ceil(pageSize / 4) + 8;
  const pages = await Promise.all(
    queries.map((query) => retry(runtime, () => table.query({ ...query, limit }))),
  );
  // The store's order, which differs from JavaScript's beyond the basic plane.
  const order = (a: Item, b: Item): number =>
    Buffer.compare(Buffer.from(String(a[sortKey])), Buffer.from(String(b[sortKey])));
  const [end] = pages.flatMap(({ next }) => (next ? [next] : [])).sort(order);
  const items = pages
    .flatMap((page) => page.items)
    .filter((item) => end === undefined || order(item, end) <= 0)
    .sort(order);
  return { items, isLast: end === undefined };
}

export function encodeToken(after = ''): string {
  return TOKEN_PREFIX + Buffer.from(after).toString('base64url');
}

function decodeToken(token: string): string {
  const after = Buffer.from(token.slice(TOKEN_PREFIX.length), 'base64url').toString();
  if (encodeToken(after) === token && Buffer.byteLength(after) <= MAX_ID_BYTES) return after;
  throw invalid('page_token is malformed; pass the next_page_token of the page before');
}
