// Sorts what the SDK throws into faults. The protocols rely on every fault but `ambiguous`
// having changed nothing, so that takes proof: the request never left, or DynamoDB refused it.
import { StoreError, type StoreFault, type ThrottleCause } from '../core/errors.ts';
import { askCredentialAgent } from './credential-agent.ts';

/** What the SDK and Node put on their errors. Any of it may be missing. */
export interface AwsError {
  readonly name?: string;
  readonly message?: string;
  readonly syscall?: string;
  readonly errors?: readonly AwsError[];
  readonly $metadata?: { readonly httpStatusCode?: number };
  readonly ThrottlingReasons?: readonly { readonly reason?: string }[];
  /** As `ThrottlingException` spells it. */
  readonly throttlingReasons?: AwsError['ThrottlingReasons'];
  readonly CancellationReasons?: readonly { readonly Code?: string; readonly Message?: string }[];
}

const REFUSALS = new Map<string | undefined, StoreFault>([
  ['ProvisionedThroughputExceededException', 'throttled'],
  ['RequestLimitExceeded', 'throttled'],
  ['ThrottlingException', 'throttled'],
  ['LimitExceededException', 'throttled'],
  ['TransactionConflictException', 'conflict'],
  // An earlier request with the same token is still running, and may yet apply.
  ['TransactionInProgressException', 'ambiguous'],
  ['ResourceNotFoundException', 'no-table'],
  ['AccessDeniedException', 'denied'],
  ['AccessDenied', 'denied'],
  ['UnrecognizedClientException', 'denied'],
  ['InvalidSignatureException', 'denied'],
  ['IncompleteSignatureException', 'denied'],
  ['MissingAuthenticationTokenException', 'denied'],
  // The SDK fetches new credentials, or corrects its clock, before the next request.
  ['ExpiredTokenException', 'unreachable'],
  ['RequestExpired', 'unreachable'],
  ['RequestTimeTooSkewed', 'unreachable'],
]);

const AT_ONCE = /simultaneous|concurrent|too many operations|at once|at the same time/i;

const HOT_PARTITION = /^Table(Read|Write)KeyRangeThroughputExceeded$/;

const SKEWED_SIGNATURE = /^Signature (expired|not yet current)/;

const ADVICE: Partial<Record<StoreFault, string>> = {
  denied: 'check the AWS credentials and their IAM policy',
  'no-table':
    'check the store name and the region, or create the store by applying a Lock or Counter',
};

/** `sent` tells whether the request was handed to the network. */
export function storeError(
  action: string,
  table: string,
  cause: unknown,
  sent: boolean,
): StoreError {
  const failed = `${action} on table ${table} failed`;
  if (cause instanceof StoreError) {
    return new StoreError(cause.fault, `${failed}: ${cause.message}`, { cause });
  }
  const error: AwsError = cause ?? {};
  const fault = sent ? faultOfSent(error) : faultOfUnsent(error);
  const advice = adviceOn(error) ?? ADVICE[fault];
  const message = `${failed}: ${describe(error)}`;
  const throttledBy = fault === 'throttled' ? throttleCauseOf(error) : undefined;
  return new StoreError(fault, advice ? `${message}; ${advice}` : message, { cause, throttledBy });
}

/** In place of a failure to find credentials, its cause where the pod's agent knows one. */
export async function sharpened(cause: unknown, sent: boolean): Promise<unknown> {
  const { name }: AwsError = cause ?? {};
  const lacksCredentials =
    !sent && (name === 'CredentialsProviderError' || name === 'TimeoutError');
  return (lacksCredentials && (await askCredentialAgent())) || cause;
}

/** The same error also reports quotas, which do not pass. */
export function isTooManyAtOnce({ name, message = '' }: AwsError): boolean {
  return name === 'LimitExceededException' && AT_ONCE.test(message);
}

/** The SDK renews the credentials of a role, and never ones that were exported. */
function staysExpired({ name }: AwsError): boolean {
  return name === 'ExpiredTokenException' && !!process.env.AWS_SESSION_TOKEN;
}

function adviceOn(error: AwsError): string | undefined {
  if (error.message === 'Region is missing') return 'set AWS_REGION';
  if (isTooManyAtOnce(error)) return 'too many tables are being changed at once; try again soon';
  if (error.name !== 'ExpiredTokenException') return undefined;
  return staysExpired(error)
    ? 'the AWS credentials in AWS_SESSION_TOKEN have expired; export new ones, and restart'
    : "the AWS credentials have expired; if that lasts, renew them, and check this machine's clock";
}

/** A cancelled transaction gives no reasons. An index's hot partition is not the item's. */
function throttleCauseOf(error: AwsError): ThrottleCause | undefined {
  const reasons = error.ThrottlingReasons ?? error.throttlingReasons ?? [];
  if (reasons.length === 0) return undefined;
  return reasons.every(({ reason = '' }) => HOT_PARTITION.test(reason)) ? 'partition' : 'table';
}

function faultOfUnsent(error: AwsError): StoreFault {
  if (error.name === 'CredentialsProviderError') return 'denied';
  // Fetching credentials may itself take a request, to STS.
  const status = error.$metadata?.httpStatusCode;
  if (status !== undefined) {
    return status >= 500 || error.name?.startsWith('Throttling') ? 'unreachable' : 'denied';
  }
  return error.name === 'TimeoutError' || neverConnected(error) ? 'unreachable' : 'rejected';
}

function faultOfSent(error: AwsError): StoreFault {
  const status = error.$metadata?.httpStatusCode;
  if (status === undefined) return neverConnected(error) ? 'unreachable' : 'ambiguous';
  // A 200 gets here when its body was cut short. A 408 comes from a proxy that gave up.
  if (status < 400 || status >= 500 || status === 408) return 'ambiguous';
  if (error.CancellationReasons) return faultOfCancellation(error.CancellationReasons);
  if (SKEWED_SIGNATURE.test(error.message ?? '')) return 'unreachable';
  if (staysExpired(error)) return 'denied';
  const refusal = REFUSALS.get(error.name);
  if (refusal) return refusal;
  if (status === 429) return 'throttled';
  if (status === 401 || status === 403) return 'denied';
  // A refusal that could not be read may have been TransactionInProgressException.
  return '$fault' in error ? 'rejected' : 'ambiguous';
}

function faultOfCancellation(reasons: NonNullable<AwsError['CancellationReasons']>): StoreFault {
  const codes = new Set(reasons.map((reason) => reason.Code));
  if (codes.has('ValidationError')) return 'rejected';
  if (codes.has('ThrottlingError') || codes.has('ProvisionedThroughputExceeded')) {
    return 'throttled';
  }
  return codes.has('TransactionConflict') ? 'conflict' : 'rejected';
}

// The error code is no proof: EHOSTUNREACH also ends connections that carried the request.
function neverConnected(error: AwsError): boolean {
  if (error.errors?.length) return error.errors.every(neverConnected);
  return error.syscall === 'connect' || error.syscall === 'getaddrinfo';
}

function describe(error: AwsError): string {
  if (error.errors?.length) return error.errors.map(describe).join(', ');
  const detail = error.CancellationReasons?.find((reason) => reason.Message)?.Message;
  const [message = ''] = (error.message ?? '').split('\n');
  const name = error.$metadata?.httpStatusCode && error.name !== 'Error' ? error.name : undefined;
  return [name, message.replace(/\.$/, ''), detail].filter(Boolean).join(': ');
}
