import { DynamoDB } from '@aws-sdk/client-dynamodb';
import { Lambda } from '@aws-sdk/client-lambda';
import { SQS } from '@aws-sdk/client-sqs';
import type { AwsError } from '../../store/faults.ts';
import type { AwsSettings } from '../../store/connect.ts';
import { NotReady } from '../verdict.ts';

export interface Aws {
  readonly dynamo: DynamoDB;
  readonly sqs: SQS;
  readonly lambda: Lambda;
}

export type OnAwsRequest = (action: string, outcome: string) => void;

/** An AWS call's failure, with the action and the resource in its message. */
export class AwsFailure extends NotReady {
  readonly code: string;

  constructor(action: string, resource: string, error: AwsError) {
    const code = error.name ?? 'Error';
    const status = error.$metadata?.httpStatusCode;
    const passing = status
      ? status < 400 || status >= 500 || status === 429 || PASSING.test(code)
      : code !== 'CredentialsProviderError';
    const detail = error.message || error.errors?.[0]?.message;
    super(
      passing ? 'waiting' : 'stalled',
      passing ? 'AwsUnavailable' : 'AwsRefused',
      `${action} on ${resource} failed: ${code}: ${detail}`,
    );
    this.code = code;
  }
}

const PASSING = /Throttl|RequestLimit|InUse|ResourceConflict|DeletedRecently|BackupsUnavailable/;

const RESOURCE_FIELDS = [
  'TableName',
  'ResourceArn',
  'QueueName',
  'QueueUrl',
  'UUID',
  'EventSourceArn',
  'FunctionName',
];

/** For `catch`: turns the named AWS errors into `undefined`. */
export function tolerating(...codes: string[]): (error: unknown) => undefined {
  return (error) => {
    if (error instanceof AwsFailure && codes.includes(error.code)) return undefined;
    throw error;
  };
}

/** Clients that fail with `AwsFailure`, and that send nothing once the term has ended. */
export function connectAws(settings: AwsSettings, term: AbortSignal, onRequest: OnAwsRequest): Aws {
  const config = {
    ...settings,
    // A resent create could make a second mapping. The next pass looks first, so it does the retry.
    maxAttempts: 1,
    requestHandler: {
      connectionTimeout: 3_000,
      socketTimeout: 10_000,
      requestTimeout: 10_000,
      throwOnRequestTimeout: true,
    },
  };
  const explaining =
    (service: string) =>
    <Args extends { input: object }, Result>(
      next: (args: Args) => Promise<Result>,
      { commandName = '' }: { commandName?: string },
    ) =>
    async (args: Args): Promise<Result> => {
      term.throwIfAborted();
      const action = `${service}:${commandName.replace(/Command$/, '')}`;
      try {
        const result = await next(args);
        onRequest(action, 'ok');
        return result;
      } catch (error) {
        term.throwIfAborted();
        const input = args.input as Record<string, string | undefined>;
        const resource = RESOURCE_FIELDS.flatMap((field) => input[field] ?? []).join(' and ');
        const failure = new AwsFailure(action, resource, error as AwsError);
        onRequest(action, failure.code);
        throw failure;
      }
    };

  const dynamo = new DynamoDB(config);
  const shared = { ...config, credentials: dynamo.config.credentials };
  const sqs = new SQS({ ...shared, useQueueUrlAsEndpoint: false });
  const lambda = new Lambda(shared);
  dynamo.middlewareStack.add(explaining('dynamodb'), { step: 'initialize' });
  sqs.middlewareStack.add(explaining('sqs'), { step: 'initialize' });
  lambda.middlewareStack.add(explaining('lambda'), { step: 'initialize' });
  term.addEventListener('abort', () => [dynamo, sqs, lambda].forEach((client) => client.destroy()));
  return { dynamo, sqs, lambda };
}
