// Between the messages of `CounterService` and the client's plain values.
import type { MessageInitShape } from '@bufbuild/protobuf';
import { toMs } from '../proto/duration.ts';
import * as pb from '../proto/gen/tallylock/v1/counter_pb.ts';
import type { Addition, Admission, KeyLimit, Usage } from './counter-types.ts';
import { duration, exact, int64, invalid, optionalText, text } from './wire.ts';

export function keyFields(counter: string, key: string): { counter: string; key: string } {
  return { counter: text('counter', counter), key: text('key', key) };
}

export function entryFields(
  counter: string,
  key: string,
  id: string,
): Record<'counter' | 'key' | 'id', string> {
  return { ...keyFields(counter, key), id: text('id', id) };
}

export function addFields(add: Addition): MessageInitShape<typeof pb.AddRequestSchema> {
  return {
    ...entryFields(add.counter, add.key, add.id),
    amount: int64('amount', add.amount),
    ttl: duration('ttlMs', add.ttlMs),
    requestId: optionalText('requestId', add.requestId),
  };
}

export function timestamp(
  field: string,
  date: Date | undefined,
): { seconds: bigint; nanos: number } | undefined {
  if (date === undefined) return undefined;
  const ms = date?.getTime?.();
  if (!Number.isFinite(ms)) throw invalid(field, date, 'a valid Date');
  const seconds = Math.floor(ms / 1000);
  return { seconds: BigInt(seconds), nanos: (ms - seconds * 1000) * 1e6 };
}

export function readAdmission(
  reply: pb.AddResponse | pb.ResizeResponse,
  repeated = false,
): Admission {
  const admitted = reply.status === pb.AddStatus.ADMITTED;
  const { nearLimit, overLimit, resetsIn } = reply;
  return {
    admitted,
    // The entry that a repeat finds may be the one that its first send made.
    created: admitted && repeated ? reply.created || undefined : reply.created,
    used: exact(reply.used),
    limit: readLimit(reply.limit),
    ...(nearLimit !== undefined && { nearLimit }),
    ...(overLimit !== undefined && { overLimit }),
    ...(resetsIn && { resetsInMs: toMs(resetsIn) }),
  };
}

export function readUsage(reply: pb.GetResponse | pb.SetLimitResponse): Usage {
  return {
    used: exact(reply.used),
    bestEffort: exact(reply.bestEffort),
    eventual: exact(reply.eventual),
    ...readKeyLimit(reply),
    ...(reply.resetsIn && { resetsInMs: toMs(reply.resetsIn) }),
  };
}

export function readKeyLimit(reply: Pick<pb.KeyUsage, 'limit' | 'plan' | 'planRemoved'>): KeyLimit {
  const { limit, plan, planRemoved } = reply;
  return { limit: readLimit(limit), ...(plan !== '' && { plan, planRemoved }) };
}

function readLimit(limit: bigint | undefined): number | undefined {
  return limit === undefined ? undefined : exact(limit);
}
