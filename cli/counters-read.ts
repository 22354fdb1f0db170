// `counters get` and `counters list`, through a sidecar or straight from the tables.
import { Tallylock } from '../client/index.ts';
import type { Counters, ListedEntry, Usage } from '../core/counters/api.ts';
import { MAX_PAGE_SIZE } from '../core/counters/limits.ts';
import type { ReadOptions } from './counters.ts';
import { formatDuration, formatJson, formatTable, print } from './output.ts';

export async function get(counter: string, key: string, options: ReadOptions): Promise<void> {
  const usage = options.store
    ? await direct(options.store, (counters) => counters.get({ counter, key }))
    : await getFromSidecar(counter, key, options.address);
  if (options.output === 'json') return print(formatJson({ counter, key, ...usage }));
  const { used, limit, bestEffort, eventual } = usage;
  const headers = ['COUNTER', 'KEY', 'USED', 'LIMIT', 'BEST-EFFORT', 'EVENTUAL'];
  print(formatTable(headers, [[counter, key, used, limit, bestEffort, eventual]]));
}

export async function list(counter: string, key: string, options: ReadOptions): Promise<void> {
  const entries: ListedEntry[] = [];
  if (options.store) {
    await direct(options.store, async (counters) => {
      let pageToken = '';
      do {
        const page = await counters.list({ counter, key, pageSize: MAX_PAGE_SIZE, pageToken });
        entries.push(...page.entries);
        pageToken = page.nextPageToken;
      } while (pageToken);
    });
  } else {
    for await (const entry of new Tallylock({ address: options.address }).counters.list(
      counter,
      key,
    )) {
      entries.push({ ...entry, amount: BigInt(entry.amount) });
    }
  }
  if (options.output === 'json') return print(formatJson(entries));
  if (entries.length === 0) return print('This key has no entries.');
  const rows = entries.map(({ id, amount, lapsesInMs }) => [
    id,
    amount,
    lapsesInMs === undefined ? undefined : formatDuration(lapsesInMs),
  ]);
  print(formatTable(['ID', 'AMOUNT', 'LAPSES IN'], rows));
}

async function getFromSidecar(counter: string, key: string, address: string): Promise<Usage> {
  const usage = await new Tallylock({ address }).counters.get(counter, key);
  return {
    used: BigInt(usage.used),
    bestEffort: BigInt(usage.bestEffort),
    eventual: BigInt(usage.eventual),
    limit: usage.limit === undefined ? undefined : BigInt(usage.limit),
  };
}

async function direct<T>(store: string, call: (counters: Counters) => Promise<T>): Promise<T> {
  const { withStore } = await import('./counters-store.ts');
  const { createCounters } = await import('../core/counters/counters.ts');
  return withStore(store, (options) => call(createCounters(options)));
}
