// `counters get` and `counters list`, through a sidecar or straight from the tables.
import { Channel } from '../../client/channel.ts';
import { COUNTERS } from '../../client/methods.ts';
import type { Counters, ListedEntry } from '../../core/counters/api.ts';
import { MAX_PAGE_SIZE } from '../../core/counters/limits.ts';
import { toMs } from '../../proto/duration.ts';
import { formatDuration, formatJson, formatTable, print, type OutputFormat } from '../output.ts';

export interface ReadOptions {
  readonly address: string;
  readonly store?: string;
  readonly output: OutputFormat;
}

type Reader = Pick<Counters, 'get' | 'list'>;

export async function get(counter: string, key: string, options: ReadOptions): Promise<void> {
  const usage = await withReader(options, (reader) => reader.get({ counter, key }));
  if (options.output === 'json') return print(formatJson({ counter, key, ...usage }));
  const { used, limit, bestEffort, eventual } = usage;
  const headers = ['COUNTER', 'KEY', 'USED', 'LIMIT', 'BEST-EFFORT', 'EVENTUAL'];
  print(formatTable(headers, [[counter, key, used, limit, bestEffort, eventual]]));
}

export async function list(counter: string, key: string, options: ReadOptions): Promise<void> {
  const entries: ListedEntry[] = [];
  await withReader(options, async (reader) => {
    let pageToken = '';
    do {
      const page = await reader.list({ counter, key, pageSize: MAX_PAGE_SIZE, pageToken });
      entries.push(...page.entries);
      pageToken = page.nextPageToken;
    } while (pageToken);
  });
  if (options.output === 'json') return print(formatJson(entries));
  if (entries.length === 0) return print('This key has no entries.');
  const rows = entries.map(({ id, amount, lapsesInMs }) => [
    id,
    amount,
    lapsesInMs === undefined ? undefined : formatDuration(lapsesInMs),
  ]);
  print(formatTable(['ID', 'AMOUNT', 'LAPSES IN'], rows));
}

async function withReader<T>(
  { store, address }: ReadOptions,
  read: (reader: Reader) => Promise<T>,
): Promise<T> {
  if (!store) return read(sidecarReader(new Channel(address, undefined)));
  const { withStore } = await import('./store.ts');
  const { createCounters } = await import('../../core/counters/counters.ts');
  return withStore(store, (options) => read(createCounters(options)));
}

/** Not the client's calls, which give numbers and so refuse counts beyond 2^53. */
function sidecarReader(channel: Channel): Reader {
  return {
    async get(request) {
      const { used, bestEffort, eventual, limit } = await channel.call(COUNTERS.get, request);
      return { used, bestEffort, eventual, limit };
    },
    async list(request) {
      const { entries, nextPageToken } = await channel.call(COUNTERS.list, request);
      return {
        entries: entries.map(({ id, amount, lapsesIn }) => ({
          id,
          amount,
          lapsesInMs: toMs(lapsesIn),
        })),
        nextPageToken,
      };
    },
  };
}
