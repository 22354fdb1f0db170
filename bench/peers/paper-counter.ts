// The counter of "A Hybrid Approach to a High Throughput, Eventually Consistent Counter for
// DynamoDB" (Hecht and others), as its text describes it.
import type { TransactionCanceledException } from '@aws-sdk/client-dynamodb';
import type { DynamoDBDocument } from '@aws-sdk/lib-dynamodb';

import type { StreamHandler } from '../../dev/stream-runner.ts';
import { PEER_TABLES } from '../app/names.ts';

const TableName = PEER_TABLES.streamed;

type Count = 'best-effort' | 'eventual';

const countKey = (key: string, count: Count) => ({ pk: `${key}#${count}`, sk: 'count' });

const increment = (key: string, count: Count) => ({
  TableName,
  Key: countKey(key, count),
  UpdateExpression: 'ADD amount :one',
  ExpressionAttributeValues: { ':one': 1 },
});

/** The two reads go out together. */
export async function paperUsed(store: DynamoDBDocument, key: string) {
  const read = async (count: Count): Promise<number> => {
    const { Item } = await store.get({
      TableName,
      Key: countKey(key, count),
      ConsistentRead: true,
    });
    return Item?.amount ?? 0;
  };
  const [bestEffort, eventual] = await Promise.all([read('best-effort'), read('eventual')]);
  return { used: Math.max(bestEffort, eventual), eventual };
}

export async function paperAdd(store: DynamoDBDocument, key: string, id: string, limit: number) {
  if ((await paperUsed(store, key)).used >= limit) return false;
  await store.put({ TableName, Item: { pk: key, sk: id, counter_processed: false } });
  await store.update(increment(key, 'best-effort'));
  return true;
}

/** The paper has no filter. This one spares its handler the counts and its own writes. */
export const PAPER_FILTERS = [
  JSON.stringify({
    eventName: ['INSERT'],
    dynamodb: { Keys: { sk: { S: [{ 'anything-but': ['count'] }] } } },
  }),
];

/** One transaction per event, in turn: all touch one count, so side by side they would conflict. */
export function paperHandler(store: DynamoDBDocument): StreamHandler {
  return async ({ Records }) => {
    for (const { dynamodb } of Records) {
      const Key = { pk: dynamodb?.Keys?.pk?.S ?? '', sk: dynamodb?.Keys?.sk?.S };
      const mark = {
        TableName,
        Key,
        UpdateExpression: 'SET counter_processed = :yes',
        ConditionExpression: 'counter_processed = :no',
        ExpressionAttributeValues: { ':yes': true, ':no': false },
      };
      const TransactItems = [{ Update: mark }, { Update: increment(Key.pk, 'eventual') }];
      await store.transactWrite({ TransactItems }).catch((error: TransactionCanceledException) => {
        if (error.CancellationReasons?.[0]?.Code !== 'ConditionalCheckFailed') throw error;
      });
    }
  };
}
