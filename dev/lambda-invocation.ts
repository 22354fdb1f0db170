// One call of a stream handler, and what Lambda makes of its answer.
import { randomUUID } from 'node:crypto';

import type {
  Context,
  DynamoDBBatchResponse,
  DynamoDBRecord,
  DynamoDBStreamEvent,
} from 'aws-lambda';

export type StreamHandler = (
  event: DynamoDBStreamEvent,
  context: Context,
) => Promise<DynamoDBBatchResponse | void>;

export interface Invocation {
  readonly requestId: string;
  /** How many records, counted from the first, need no second delivery. */
  readonly done: number;
  /** Set when the handler threw, as opposed to reporting failures. */
  readonly thrown?: { readonly error: unknown };
}

/** What Lambda sends to an on-failure destination: where the records are, and not the records. */
export interface FailurePointer {
  readonly version: '1.0';
  readonly timestamp: string;
  readonly requestContext: {
    readonly requestId: string;
    readonly functionArn: string;
    readonly condition: 'RetryAttemptsExhausted';
    readonly approximateInvokeCount: number;
  };
  readonly responseContext: {
    readonly statusCode: number;
    readonly executedVersion: string;
    readonly functionError: 'Unhandled' | null;
  };
  readonly DDBStreamBatchInfo: {
    readonly shardId: string;
    readonly startSequenceNumber: string;
    readonly endSequenceNumber: string;
    readonly batchSize: number;
    readonly streamArn: string;
  };
}

const FUNCTION_NAME = 'stream-runner';
const FUNCTION_ARN = `arn:aws:lambda:us-east-1:000000000000:function:${FUNCTION_NAME}`;

const sequenceOf = (record: DynamoDBRecord | undefined): string =>
  record?.dynamodb?.SequenceNumber ?? '';

/** The handler is told of the timeout, but it runs in this process and nothing can stop it. */
export function lambdaContext(timeoutMs = 60_000): Context {
  const deadline = performance.now() + timeoutMs;
  const callbackStyle = (): never => {
    throw new Error('a handler must answer with a promise');
  };
  return {
    awsRequestId: randomUUID(),
    functionName: FUNCTION_NAME,
    functionVersion: '$LATEST',
    invokedFunctionArn: FUNCTION_ARN,
    memoryLimitInMB: '512',
    logGroupName: `/aws/lambda/${FUNCTION_NAME}`,
    logStreamName: FUNCTION_NAME,
    callbackWaitsForEmptyEventLoop: false,
    getRemainingTimeInMillis: () => Math.max(0, Math.floor(deadline - performance.now())),
    done: callbackStyle,
    fail: callbackStyle,
    succeed: callbackStyle,
  };
}

export async function invoke(
  handler: StreamHandler,
  records: readonly DynamoDBRecord[],
): Promise<Invocation> {
  const context = lambdaContext();
  const requestId = context.awsRequestId;
  try {
    const response = await handler({ Records: structuredClone([...records]) }, context);
    const sequences = records.map(sequenceOf);
    // An identifier that is empty, or not of this batch, is found at -1 and fails all of it.
    const failed = (response?.batchItemFailures ?? []).map((f) =>
      sequences.indexOf(f.itemIdentifier),
    );
    return { requestId, done: Math.max(0, Math.min(records.length, ...failed)) };
  } catch (error) {
    return { requestId, done: 0, thrown: { error } };
  }
}

export function pointerTo(
  shardId: string,
  records: readonly DynamoDBRecord[],
  last: Invocation,
  invocations: number,
): FailurePointer {
  return {
    version: '1.0',
    timestamp: new Date().toISOString(),
    requestContext: {
      requestId: last.requestId,
      functionArn: FUNCTION_ARN,
      condition: 'RetryAttemptsExhausted',
      approximateInvokeCount: invocations,
    },
    responseContext: {
      statusCode: 200,
      executedVersion: '$LATEST',
      functionError: last.thrown ? 'Unhandled' : null,
    },
    DDBStreamBatchInfo: {
      shardId,
      startSequenceNumber: sequenceOf(records[0]),
      endSequenceNumber: sequenceOf(records.at(-1)),
      batchSize: records.length,
      streamArn: records[0]?.eventSourceARN ?? '',
    },
  };
}
