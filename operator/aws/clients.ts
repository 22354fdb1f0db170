import { DynamoDB } from '@aws-sdk/client-dynamodb';
import { Lambda } from '@aws-sdk/client-lambda';
import { SQS } from '@aws-sdk/client-sqs';
import { sleep, type Runtime } from '../../core/runtime.ts';
import { isTooManyAtOnce, sharpened, type AwsError } from '../../store/faults.ts';
import type { AwsSettings } from '../../store/connect.ts';
import { retryDelayMs } from '../pacing.ts';
import { NotReady } from '../verdict.ts';

export interface Aws {
  readonly dynamo: DynamoDB;
  readonly sqs: SQS;
  readonly lambda: Lambda;
  /** Tables that these clients created, and whose tags AWS has not shown yet. */
  readonly newborn: Set<string>;
}

export type OnAwsRequest = (action: string, outcome: string) => void;

/** An AWS call's failure, with the action and the resource in its message. */
class AwsFailure extends NotReady {
  readonly code: string;
  /** Nothing happened, and the same call will do in a moment. */
  readonly throttled: boolean;

  constructor(action: string, resource: string, error: AwsError) {
    const code = error.name ?? 'Error';
    const status = error.$metadata?.httpStatusCode;
    const throttled =
      status === 429 ||
      /Throttl|RequestLimit/.test(code) ||
      isTooManyAtOnce(error) ||
      // What DynamoDB says while an earlier change of tags is still spreading.
      (code === 'LimitExceededException' && /:(Tag|Untag)Resource$/.test(action));
    const passing = status
      ? status < 400 || status >= 500 || throttled || PASSING.test(code)
      : code !== 'CredentialsProviderError' && !('fault' in error && error.fault === 'denied');
    const detail = error.message || error.errors?.[0]?.message;
    super(
      passing ? 'waiting' : 'stalled',
      passing ? 'AwsUnavailable' : 'AwsRefused',
      `${action} on ${resource} failed: ${code}: ${detail}`,
    );
    this.code = code;
    this.throttled = throttled;
  }
}

const PASSING = /InUse|ResourceConflict|DeletedRecently|BackupsUnavailable/;

/** A new leader checks every store at once, and DynamoDB lists tags only ten times a second. */
const MAX_THROTTLED_ATTEMPTS = 8;

/** One reset connection must not cost a Store its Ready. A call that hung gets no second turn. */
const MAX_READ_ATTEMPTS = 3;
const HUNG_MS = 5_000;
const READS = /:(Describe|Get|List)/;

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
export function connectAws(
  runtime: Runtime,
  settings: AwsSettings,
  term: AbortSignal,
  onRequest: OnAwsRequest,
): Aws {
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
      const action = `${service}:${commandName.replace(/Command$/, '')}`;
      const input = args.input as Record<string, string | undefined>;
      const resource = RESOURCE_FIELDS.flatMap((field) => input[field] ?? []).join(' and ');
      for (let attempts = 1; ; attempts++) {
        term.throwIfAborted();
        const sentAt = runtime.clock.now();
        try {
          const result = await next(args);
          onRequest(action, 'ok');
          return result;
        } catch (error) {
          const cause = await sharpened(
            error,
            (error as Error).name !== 'CredentialsProviderError',
          );
          term.throwIfAborted();
          const failure = new AwsFailure(action, resource, cause as AwsError);
          onRequest(action, failure.code);
          const hiccup = failure.state === 'waiting' && runtime.clock.now() - sentAt < HUNG_MS;
          const again = failure.throttled
            ? attempts < MAX_THROTTLED_ATTEMPTS
            : hiccup && READS.test(action) && attempts < MAX_READ_ATTEMPTS;
          if (!again) throw failure;
          await sleep(runtime.clock, retryDelayMs(runtime, attempts, 4_000), term);
        }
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
  return { dynamo, sqs, lambda, newborn: new Set() };
}
