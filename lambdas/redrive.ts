import { DynamoDBStreams } from '@aws-sdk/client-dynamodb-streams';
import type { SQSHandler } from 'aws-lambda';
import { log, openTable } from './environment.ts';
import { createRedriveHandler } from './redrive-handler.ts';

const streams = new DynamoDBStreams({
  requestHandler: { connectionTimeout: 2_000, requestTimeout: 5_000, throwOnRequestTimeout: true },
});

export const handler: SQSHandler = createRedriveHandler(openTable, streams, log);
