// The way from a store's stream to the functions: two queues and two mappings.
import { STREAM_WINDOW_MS } from '../../core/counters/api.ts';
import { MAX_RECEIVES, queueNames } from '../../store/queues.ts';
import { STREAM_FILTERS } from '../../store/streams.ts';
import { objection } from '../ownership.ts';
import type { Functions } from '../settings.ts';
import { provisioning, stalled } from '../verdict.ts';
import { deleteMappings, ensureMapping, type MappingSettings } from './mappings.ts';
import {
  createQueue,
  findQueue,
  updateQueue,
  type FoundQueue,
  type QueueAttributes,
} from './queues.ts';
import type { StorePlan } from './store-tables.ts';
import type { FoundTable } from './tables.ts';

const DAY_S = 86_400;

export interface Queues {
  readonly retry: FoundQueue;
  readonly parked: FoundQueue;
}

export async function ensureQueues(plan: StorePlan): Promise<Queues> {
  const names = queueNames(plan.claim.storeName);
  const parked = await ensureQueue(plan, names.parked, {
    MessageRetentionPeriod: String(14 * DAY_S),
  });
  const retry = await ensureQueue(plan, names.retry, {
    // A message's age carries over to the parked queue, so most of its days are kept for there.
    MessageRetentionPeriod: String(4 * DAY_S),
    // Six times the redrive function's timeout.
    VisibilityTimeout: '360',
    RedrivePolicy: JSON.stringify({
      deadLetterTargetArn: parked.arn,
      maxReceiveCount: MAX_RECEIVES,
    }),
  });
  return { retry, parked };
}

async function ensureQueue(
  { aws, claim, tags }: StorePlan,
  name: string,
  attributes: QueueAttributes,
): Promise<FoundQueue> {
  const queue = (await findQueue(aws, name)) ?? (await createQueue(aws, name, attributes, tags));
  const refusal = objection(claim, `queue ${name}`, queue.tags);
  // A reason of its own, because the tables are still good for locks and for pods.
  if (refusal) throw stalled('ForeignQueue', refusal.message);
  await updateQueue(aws, queue, attributes, tags);
  return queue;
}

/** A table whose stream was turned off still names the old one. */
export function streamOf({ description }: FoundTable): string | undefined {
  return description.StreamSpecification?.StreamEnabled ? description.LatestStreamArn : undefined;
}

export function streamSettings(retryQueueArn: string): MappingSettings {
  return {
    BatchSize: 1000,
    MaximumBatchingWindowInSeconds: STREAM_WINDOW_MS / 1000,
    // Bounded, so that a failing batch moves to the retry queue and frees its shard.
    MaximumRetryAttempts: 3,
    MaximumRecordAgeInSeconds: 3600,
    BisectBatchOnFunctionError: true,
    FunctionResponseTypes: ['ReportBatchItemFailures'],
    DestinationConfig: { OnFailure: { Destination: retryQueueArn } },
    FilterCriteria: { Filters: STREAM_FILTERS.map((Pattern) => ({ Pattern })) },
  };
}

export const RETRY_SETTINGS: MappingSettings = {
  BatchSize: 10,
  // The least that Lambda allows. Invocations take turns at a shard, and a message that waits too
  // long for its turn spends one of its receives.
  ScalingConfig: { MaximumConcurrency: 2 },
  FunctionResponseTypes: ['ReportBatchItemFailures'],
};

export async function ensureMappings(
  { aws }: StorePlan,
  functions: Functions,
  counters: FoundTable,
  { retry }: Queues,
): Promise<void> {
  const streamArn = streamOf(counters);
  if (!streamArn) throw provisioning(`turning on the stream of table ${counters.name}`);
  const counting = await ensureMapping(aws, {
    functionName: functions.count,
    sourceArn: streamArn,
    settings: streamSettings(retry.arn),
    // A mapping can take minutes to start, and LATEST would lose what came meanwhile.
    startingPosition: 'TRIM_HORIZON',
    // The sweep finishes whatever an earlier stream had not yet delivered.
    makeRoom: () =>
      deleteMappings(
        aws,
        functions.count,
        (source) => source !== streamArn && isStreamOf(counters.name, source),
      ),
  });
  const redriving = await ensureMapping(aws, {
    functionName: functions.redrive,
    sourceArn: retry.arn,
    settings: RETRY_SETTINGS,
  });
  if (counting && redriving) return;
  throw provisioning(`the mapping of ${counting ? retry.arn : streamArn} is starting`);
}

export function isStreamOf(tableName: string, arn: string): boolean {
  return arn.includes(`:table/${tableName}/stream/`);
}
