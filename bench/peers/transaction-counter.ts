// The textbook counter: one transaction writes the resource and raises the count within its limit.
import { setTimeout as sleep } from 'node:timers/promises';

import type { TransactionCanceledException } from '@aws-sdk/client-dynamodb';
import type { DynamoDBDocument } from '@aws-sdk/lib-dynamodb';

import { PEER_TABLES } from '../app/names.ts';

const TableName = PEER_TABLES.plain;

// The SDK does not retry a cancelled transaction, so the caller does: exponential, with full jitter.
const ATTEMPTS = 10;
const FIRST_BACKOFF_MS = 25;
const MAX_BACKOFF_MS = 1000;

export async function transactionAdd(
  store: DynamoDBDocument,
  key: string,
  id: string,
  limit: number,
) {
  const raise = {
    TableName,
    Key: { pk: key, sk: 'count' },
    UpdateExpression: 'ADD amount :one',
    ConditionExpression: 'attribute_not_exists(amount) OR amount < :limit',
    ExpressionAttributeValues: { ':one': 1, ':limit': limit },
  };
  const create = {
    TableName,
    Item: { pk: key, sk: id },
    ConditionExpression: 'attribute_not_exists(pk)',
  };
  for (let attempt = 1; ; attempt++) {
    try {
      await store.transactWrite({ TransactItems: [{ Update: raise }, { Put: create }] });
      return true;
    } catch (error) {
      const reason = (error as TransactionCanceledException).CancellationReasons?.[0]?.Code;
      if (reason === 'ConditionalCheckFailed') return false;
      if (reason === undefined || attempt === ATTEMPTS) throw error;
    }
    await sleep(Math.random() * Math.min(MAX_BACKOFF_MS, FIRST_BACKOFF_MS * 2 ** (attempt - 1)));
  }
}

export async function transactionUsed(store: DynamoDBDocument, key: string): Promise<number> {
  const { Item } = await store.get({
    TableName,
    Key: { pk: key, sk: 'count' },
    ConsistentRead: true,
  });
  return Item?.amount ?? 0;
}
