// The counter calls for a command: through a sidecar, or with `--store` straight on the tables.
import { timestampFromMs, type Timestamp } from '@bufbuild/protobuf/wkt';
import { Channel } from '../../client/channel.ts';
import { COUNTERS } from '../../client/methods.ts';
import type { CounterKey, Counters, InPeriod, KeyUsage } from '../../core/counters/api.ts';
import type { ListedEntry, Terms, Usage } from '../../core/counters/api.ts';
import { MAX_PAGE_SIZE } from '../../core/counters/limits.ts';
import { toMs } from '../../proto/duration.ts';
import type { GetResponse } from '../../proto/gen/tallylock/v1/counter_pb.ts';
import type { Source } from '../source.ts';

export type CounterCalls = Pick<Counters, 'get' | 'list' | 'listKeys' | 'setLimit' | 'remove'>;

export async function withCounters<T>(
  { store, address }: Source,
  use: (calls: CounterCalls) => Promise<T>,
): Promise<T> {
  if (!store) return use(sidecarCalls(new Channel(address, undefined)));
  const { storeCalls, withStore } = await import('./store.ts');
  return withStore(store, (options) => use(storeCalls(options)));
}

export async function* entryPages(
  calls: CounterCalls,
  request: CounterKey & InPeriod,
): AsyncGenerator<readonly ListedEntry[]> {
  let pageToken = '';
  do {
    const page = await calls.list({ ...request, pageSize: MAX_PAGE_SIZE, pageToken });
    yield page.entries;
    pageToken = page.nextPageToken;
  } while (pageToken);
}

export async function* keyPages(
  calls: CounterCalls,
  request: { readonly counter: string } & InPeriod,
): AsyncGenerator<readonly KeyUsage[]> {
  let pageToken = '';
  do {
    const page = await calls.listKeys({ ...request, pageSize: MAX_PAGE_SIZE, pageToken });
    yield page.keys;
    pageToken = page.nextPageToken;
  } while (pageToken);
}

/** Not the client's calls, which give numbers and so refuse counts beyond 2^53. */
function sidecarCalls(channel: Channel): CounterCalls {
  const needs = ({ at }: InPeriod): string | undefined => (at === undefined ? undefined : '--at');
  return {
    get: async (request) =>
      readUsage(await channel.call(COUNTERS.get, timed(request), undefined, needs(request))),

    async list(request) {
      const page = await channel.call(COUNTERS.list, timed(request), undefined, needs(request));
      return {
        entries: page.entries.map(({ id, amount, lapsesIn }) => ({
          id,
          amount,
          lapsesInMs: toMs(lapsesIn),
        })),
        nextPageToken: page.nextPageToken,
      };
    },

    async listKeys(request) {
      const page = await channel.call(COUNTERS.listKeys, timed(request), undefined, 'ListKeys');
      return {
        keys: page.keys.map((one) => ({ key: one.key, used: one.used, ...readTerms(one) })),
        nextPageToken: page.nextPageToken,
      };
    },

    setLimit: async (request) =>
      readUsage(await channel.call(COUNTERS.setLimit, request, undefined, 'SetLimit')),

    remove: async (request) => (await channel.call(COUNTERS.remove, request)).removed,
  };
}

function timed<T extends InPeriod>({ at, ...request }: T): Omit<T, 'at'> & { at?: Timestamp } {
  return { ...request, at: at === undefined ? undefined : timestampFromMs(at) };
}

function readUsage(reply: Omit<GetResponse, '$typeName'>): Usage {
  const { used, bestEffort, eventual, resetsIn } = reply;
  return { used, bestEffort, eventual, ...readTerms(reply), resetsInMs: toMs(resetsIn) };
}

function readTerms({ limit, plan, planRemoved }: Terms): Terms {
  return plan ? { limit, plan, planRemoved } : { limit };
}
