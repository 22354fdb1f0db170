// One user of @deliveryhero/dynamodb-lock.
import type { DynamoDBDocument } from '@aws-sdk/lib-dynamodb';
import { dynamoDBLockClientFactory } from '@deliveryhero/dynamodb-lock';

import { PEER_TABLES } from '../app/names.ts';

const TABLE = { tableName: PEER_TABLES.plain, partitionKey: 'pk', sortKey: 'sk' };

/** By default it waits out a whole lease of 20 s. It polls only if told to trust local clocks. */
export function npmLock(store: DynamoDBDocument, pollMs?: number, signal?: AbortSignal) {
  const options = pollMs === undefined ? {} : { trustLocalTime: true, waitDurationInMs: pollMs };
  // It has no way to cancel. So a wait is abandoned at the end, and fails at its next request.
  const abandoned = new Promise<never>((_, reject) => signal?.addEventListener('abort', reject));
  abandoned.catch(() => {});
  const send =
    <Input>(request: (input: Input) => Promise<unknown>) =>
    (input: Input) =>
      signal?.aborted ? abandoned : request.call(store, input);
  const client = dynamoDBLockClientFactory(
    Object.assign(Object.create(store), {
      get: send(store.get),
      put: send(store.put),
      update: send(store.update),
    }),
    TABLE,
  );
  return async (key: string) => {
    const locking = client.lock('lock', key, options);
    const lock = await Promise.race([locking, abandoned]).catch((error: unknown) => {
      // A write that was already on its way may still win.
      locking.then((late) => client.releaseLock(late)).catch(() => {});
      throw error;
    });
    return () => client.releaseLock(lock);
  };
}
