import { queueNames } from '../../store/queues.ts';
import { tableNames } from '../../store/tables.ts';
import { owns, type Tags } from '../ownership.ts';
import type { Functions } from '../settings.ts';
import { tolerating } from './clients.ts';
import { deleteMappings } from './mappings.ts';
import { findQueue } from './queues.ts';
import { isStreamOf } from './store-stream.ts';
import type { StorePlan } from './store-tables.ts';
import { findTable } from './tables.ts';

/** Deletes what carries this Store's tags, readers before what they read. */
export async function deleteStore(
  { aws, claim }: StorePlan,
  functions: Functions | undefined,
): Promise<void> {
  const ours = <T extends { tags: Tags }>(found: T | undefined): found is T =>
    found !== undefined && owns(claim.owner, found.tags);
  const names = tableNames(claim.storeName);
  const counters = await findTable(aws, names.counters);
  const locks = await findTable(aws, names.locks);

  if (functions) {
    const retry = await findQueue(aws, queueNames(claim.storeName).retry);
    const parked = await findQueue(aws, queueNames(claim.storeName).parked);
    // A mapping outlives its table; the queue then tells whose it was.
    if (ours(counters ?? retry)) {
      await deleteMappings(aws, functions.count, (source) => isStreamOf(names.counters, source));
    }
    if (ours(retry)) await deleteMappings(aws, functions.redrive, (source) => source === retry.arn);
    for (const queue of [retry, parked].filter(ours)) {
      await aws.sqs.deleteQueue({ QueueUrl: queue.url }).catch(tolerating('QueueDoesNotExist'));
    }
  }
  for (const table of [counters, locks].filter(ours)) {
    await aws.dynamo
      .deleteTable({ TableName: table.name })
      .catch(tolerating('ResourceNotFoundException'));
  }
}
