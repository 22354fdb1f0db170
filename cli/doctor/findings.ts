import { storeError, type AwsError } from '../../store/faults.ts';

export interface Finding {
  readonly check: string;
  /** `skip`: the check needs something that another check has found broken. */
  readonly status: 'ok' | 'warn' | 'fail' | 'skip';
  readonly detail: string;
  readonly fix?: string;
}

/** A finding, before it is filed under its check. */
export type Verdict = Omit<Finding, 'check'>;

export const ok = (detail: string): Verdict => ({ status: 'ok', detail });
export const skip = (detail: string): Verdict => ({ status: 'skip', detail });
export const warn = (detail: string, fix: string): Verdict => ({ status: 'warn', detail, fix });
export const fail = (detail: string, fix: string): Verdict => ({ status: 'fail', detail, fix });

export const AWS_CLIENT = {
  maxAttempts: 2,
  requestHandler: { connectionTimeout: 3_000, requestTimeout: 5_000, throwOnRequestTimeout: true },
};

/** `action` is spelled as in an IAM policy, such as `dynamodb:DescribeTable`. */
export function failedCall(action: string, resource: string, cause: unknown): Verdict {
  const { name = 'Error', message, errors } = cause as AwsError;
  const detail = `${action} on ${resource} failed: ${name}: ${message || errors?.[0]?.message}`;
  if (name.startsWith('AccessDenied')) return fail(detail, `allow ${action} for these credentials`);
  switch (storeError(action, resource, cause, true).fault) {
    case 'denied':
      return fail(detail, 'AWS does not accept these credentials; renew or replace them');
    case 'throttled':
      return fail(detail, 'try again, or raise the capacity');
    default:
      return fail(detail, 'check the network, AWS_REGION and AWS_ENDPOINT_URL');
  }
}
