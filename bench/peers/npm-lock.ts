// One user of @deliveryhero/dynamodb-lock.
import type { DynamoDBDocument } from '@aws-sdk/lib-dynamodb';
import { dynamoDBLockClientFactory } from '@deliveryhero/dynamodb-lock';

import { PEER_TABLES } from '../app/names.ts';

const TABLE = { tableName: PEER_TABLES.plain, partitionKey: 'pk', sortKey: 'sk' };

/** By default it waits out a whole lease of 20 s. It polls only if told to trust local clocks. */
export function npmLock(store: DynamoDBDocument, pollMs?: number) {
  const options = pollMs === undefined ? {} : { trustLocalTime: true, waitDurationInMs: pollMs };
  const client = dynamoDBLockClientFactory(store, TABLE);
  return async (key: string) => {
    const lock = await client.lock('lock', key, options);
    return () => client.releaseLock(lock);
  };
}
