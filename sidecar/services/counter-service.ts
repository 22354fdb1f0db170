import type { Timestamp } from '@bufbuild/protobuf/wkt';
import type { AddRequest, AddResult, Counters, InPeriod, Paging } from '../../core/counters/api.ts';
import { toDuration, toMs, type DurationFields } from '../../proto/duration.ts';
import { AddStatus, ConfirmStatus } from '../../proto/gen/tallylock/v1/counter_pb.ts';
import type * as pb from '../../proto/gen/tallylock/v1/counter_pb.ts';
import type { Handlers } from '../dispatch/handlers.ts';

const ADD_STATUS = { admitted: AddStatus.ADMITTED, 'limit-reached': AddStatus.LIMIT_REACHED };

const CONFIRM_STATUS = {
  confirmed: ConfirmStatus.CONFIRMED,
  lapsed: ConfirmStatus.LAPSED,
  'limit-reached': ConfirmStatus.LIMIT_REACHED,
};

type WithReset<T> = Omit<T, 'resetsInMs'> & { resetsIn?: DurationFields };

export function counterService(counters: Counters): Handlers<typeof pb.CounterService> {
  return {
    add: async (request, { signal }) => addReply(await counters.add(readAdd(request), signal)),

    async addAll({ adds }, { signal }) {
      const { status, results } = await counters.addAll(adds.map(readAdd), signal);
      return { status: ADD_STATUS[status], results: results.map(addReply) };
    },

    resize: async (request, { signal }) => addReply(await counters.resize(request, signal)),

    remove: async (request, { signal }) => ({ removed: await counters.remove(request, signal) }),

    confirm: async (request, { signal }) => ({
      status: CONFIRM_STATUS[await counters.confirm(request, signal)],
    }),

    get: async ({ counter, key, at }) =>
      withReset(await counters.get({ counter, key, at: readTime(at) })),

    setLimit: async ({ counter, key, plan, limit }) =>
      withReset(await counters.setLimit({ counter, key, plan: plan || undefined, limit })),

    async list(request) {
      const { counter, key } = request;
      const page = await counters.list({ counter, key, ...readPage(request) });
      return {
        entries: page.entries.map(({ id, amount, lapsesInMs }) => ({
          id,
          amount,
          lapsesIn: lapsesInMs === undefined ? undefined : toDuration(lapsesInMs),
        })),
        nextPageToken: page.nextPageToken,
      };
    },

    async listKeys(request) {
      const page = await counters.listKeys({ counter: request.counter, ...readPage(request) });
      return { keys: [...page.keys], nextPageToken: page.nextPageToken };
    },

    async increment({ counter, key, amount }) {
      await counters.increment({ counter, key, amount });
      return {};
    },

    next: ({ counter, key, count }) => counters.next({ counter, key, count }),
  };
}

function readAdd({ counter, key, id, amount, ttl, requestId }: pb.AddRequest): AddRequest {
  return { counter, key, id, amount, ttlMs: toMs(ttl), requestId };
}

function readPage(request: pb.ListKeysRequest | pb.CounterServiceListRequest): Paging & InPeriod {
  const { pageSize, pageToken, at } = request;
  return { pageSize: pageSize || undefined, pageToken, at: readTime(at) };
}

/** Rounds down, so that the last instant of a period stays in it. */
function readTime(time: Timestamp | undefined): number | undefined {
  return time && Number(time.seconds) * 1000 + Math.floor(time.nanos / 1e6);
}

function addReply({
  status,
  ...result
}: AddResult): WithReset<Omit<AddResult, 'status'>> & { status: AddStatus } {
  return { ...withReset(result), status: ADD_STATUS[status] };
}

function withReset<T extends { resetsInMs?: number }>({ resetsInMs, ...reply }: T): WithReset<T> {
  return { ...reply, resetsIn: resetsInMs === undefined ? undefined : toDuration(resetsInMs) };
}
