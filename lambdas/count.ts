import type { DynamoDBStreamHandler } from 'aws-lambda';
import { createCountHandler } from './count-handler.ts';
import { openTable } from './environment.ts';

export const handler: DynamoDBStreamHandler = createCountHandler(openTable);
