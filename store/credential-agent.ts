// When the agent that hands a pod its credentials refuses, the SDK retries for longer than a
// request's deadline, and then says only that no provider had any. This finds the cause.
import { StoreError } from '../core/errors.ts';

let asking: Promise<StoreError | undefined> | undefined;

/** Nothing where there is no agent, or where it does give credentials. */
export function askCredentialAgent(): Promise<StoreError | undefined> {
  return (asking ??= ask().finally(() => (asking = undefined)));
}

async function ask(): Promise<StoreError | undefined> {
  const url = process.env.AWS_CONTAINER_CREDENTIALS_FULL_URI;
  if (!url) return undefined;
  const { fromHttp } = await import('@aws-sdk/credential-provider-http');
  try {
    await fromHttp({ maxRetries: 0 })();
    return undefined;
  } catch (cause) {
    const { message } = cause as Error;
    const agent = `the Pod Identity agent at ${url}`;
    return /status: (?!429)4\d\d/.test(message)
      ? new StoreError(
          'denied',
          `${agent} refused to give credentials (${message}); check the association of the ` +
            "pod's service account, and the trust policy of its role",
          { cause },
        )
      : new StoreError(
          'unreachable',
          `${agent} gave no credentials (${message}); check that it runs on this node`,
          { cause },
        );
  }
}
