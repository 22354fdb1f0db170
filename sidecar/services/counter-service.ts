import type { Counters } from '../../core/counters/api.ts';
import { toDuration, toMs } from '../../proto/duration.ts';
import { AddStatus, ConfirmStatus } from '../../proto/gen/tallylock/v1/counter_pb.ts';
import type { CounterService } from '../../proto/gen/tallylock/v1/counter_pb.ts';
import type { Handlers } from '../dispatch/handlers.ts';

export function counterService(counters: Counters): Handlers<typeof CounterService> {
  return {
    async add({ counter, key, id, amount, ttl, requestId }, { signal }) {
      const request = { counter, key, id, amount, ttlMs: toMs(ttl), requestId };
      const { status, ...usage } = await counters.add(request, signal);
      return {
        status: status === 'admitted' ? AddStatus.ADMITTED : AddStatus.LIMIT_REACHED,
        ...usage,
      };
    },

    remove: async (request, { signal }) => ({ removed: await counters.remove(request, signal) }),

    get: (request) => counters.get(request),

    async confirm(request, { signal }) {
      const confirmed = (await counters.confirm(request, signal)) === 'confirmed';
      return { status: confirmed ? ConfirmStatus.CONFIRMED : ConfirmStatus.LAPSED };
    },

    async list({ counter, key, pageSize, pageToken }) {
      const page = await counters.list({
        counter,
        key,
        pageSize: pageSize || undefined,
        pageToken,
      });
      return {
        entries: page.entries.map(({ id, amount, lapsesInMs }) => ({
          id,
          amount,
          lapsesIn: lapsesInMs === undefined ? undefined : toDuration(lapsesInMs),
        })),
        nextPageToken: page.nextPageToken,
      };
    },

    async increment({ counter, key, amount }) {
      await counters.increment({ counter, key, amount });
      return {};
    },

    next: ({ counter, key, count }) => counters.next({ counter, key, count }),
  };
}
