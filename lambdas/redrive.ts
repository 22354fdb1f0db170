import { DynamoDBStreams } from '@aws-sdk/client-dynamodb-streams';
import type { SQSHandler } from 'aws-lambda';
import { PATIENT_REQUESTS } from '../store/streams.ts';
import { log, openTable } from './environment.ts';
import { createRedriveHandler } from './redrive-handler.ts';

const streams = new DynamoDBStreams({
  requestHandler: PATIENT_REQUESTS,
});

export const handler: SQSHandler = createRedriveHandler(openTable, streams, log);
