import { randomUUID } from 'node:crypto';

import { DynamoDB } from '@aws-sdk/client-dynamodb';
import { DynamoDBStreams } from '@aws-sdk/client-dynamodb-streams';
import { afterAll, beforeAll } from '@jest/globals';

import type { ItemKey } from '../../core/table.ts';
import { connectStore, type AwsSettings, type Store } from '../../store/connect.ts';
import { ensureTables } from '../../store/ensure-tables.ts';
import { nodeRuntime, SILENT } from '../../store/node-runtime.ts';

export type Start = () => Promise<{ readonly aws: AwsSettings; close(): Promise<void> }>;

/** A new store on the DynamoDB under test. Its fields are set before the first test. */
export interface Subject {
  aws: AwsSettings;
  store: Store;
  dynamo: DynamoDB;
  streams: DynamoDBStreams;
}

/** Real DynamoDB takes a while over tables. */
export const CONTROL_PLANE_MS = 300_000;

export const freshKey = () => ({ pk: randomUUID() as string, sk: 'item' });

export const wireKey = ({ pk, sk }: ItemKey) => ({ pk: { S: pk }, sk: { S: sk } });

export function subjectOn(start: Start): Subject {
  const subject = {} as Subject;
  let close: () => Promise<void>;

  beforeAll(async () => {
    const started = await start();
    const { aws } = started;
    const name = `contract-${randomUUID().slice(0, 8)}`;
    close = started.close;
    Object.assign(subject, {
      aws,
      store: connectStore({ name, aws, runtime: nodeRuntime(SILENT), deadlineMs: 30_000 }),
      dynamo: new DynamoDB(aws),
      streams: new DynamoDBStreams(aws),
    });
    await ensureTables({ name, aws });
  }, CONTROL_PLANE_MS);

  afterAll(async () => {
    const { store, dynamo, streams } = subject;
    try {
      await Promise.all(
        [store.locks, store.counters].map(({ name }) => dynamo.deleteTable({ TableName: name })),
      );
    } finally {
      store.close();
      dynamo.destroy();
      streams.destroy();
      await close();
    }
  }, CONTROL_PLANE_MS);

  return subject;
}
