import type { Counters } from '../../core/counters/api.ts';
import { toDuration, toMs } from '../../proto/duration.ts';
import { AddStatus, ConfirmStatus } from '../../proto/gen/tallylock/v1/counter_pb.ts';
import type { CounterService } from '../../proto/gen/tallylock/v1/counter_pb.ts';
import type { Handlers } from '../dispatch/handlers.ts';

/** A call runs to its end even if its caller leaves: stopping halfway is what makes counts drift. */
export function counterService(counters: Counters): Handlers<typeof CounterService> {
  return {
    async add({ counter, key, id, amount, ttl }) {
      const { status, ...usage } = await counters.add({
        counter,
        key,
        id,
        amount,
        ttlMs: toMs(ttl),
      });
      return {
        status: status === 'admitted' ? AddStatus.ADMITTED : AddStatus.LIMIT_REACHED,
        ...usage,
      };
    },

    remove: async (request) => ({ removed: await counters.remove(request) }),

    get: (request) => counters.get(request),

    async confirm(request) {
      const confirmed = (await counters.confirm(request)) === 'confirmed';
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
