// How this process gets to DynamoDB: its credentials, and the host that the SDK chooses for them.
import type { DynamoDB } from '@aws-sdk/client-dynamodb';
import { askCredentialAgent } from '../../store/credential-agent.ts';
import { fail, ok, skip, type Verdict } from './findings.ts';

const ON_FARGATE =
  'Pod Identity does not serve Fargate, so there set eks.amazonaws.com/role-arn on the service account';

export async function checkCredentials({ config }: DynamoDB): Promise<Verdict> {
  const region = await config.region().catch(() => undefined);
  if (!region) return fail('no AWS region is set', 'set AWS_REGION');
  try {
    const { accessKeyId } = await config.credentials();
    return ok(`found an access key ending in ${accessKeyId.slice(-4)}, for region ${region}`);
  } catch (error) {
    const { message } = (await askCredentialAgent()) ?? (error as Error);
    return fail(
      `no AWS credentials: ${message}`,
      process.env.KUBERNETES_SERVICE_HOST
        ? "associate the pod's service account with a role, and then replace the pod; " + ON_FARGATE
        : 'set AWS_PROFILE, or AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY',
    );
  }
}

/** Gives the verdict on the requests that the client has made by then. */
export function watchEndpoint(dynamo: DynamoDB): () => Verdict {
  let host: string | undefined;
  let answered = false;
  dynamo.middlewareStack.add(
    (next) => async (args) => {
      host = (args.request as { hostname: string }).hostname;
      const result = await next(args);
      answered = true;
      return result;
    },
    // Next to the network, where a refusal is still an answer.
    { step: 'deserialize', priority: 'low' },
  );
  return () => (host === undefined ? skip('no request was sent') : judgeEndpoint(host, answered));
}

export function judgeEndpoint(host: string, answered: boolean): Verdict {
  if (answered) return ok(`${host} answers`);
  return fail(
    `${host} does not answer`,
    /^\d{12}\.ddb\./.test(host)
      ? "the SDK chose the account's own endpoint; allow it in the egress rules, or set " +
          'AWS_ACCOUNT_ID_ENDPOINT_MODE=disabled to use the regional one'
      : 'check the network, AWS_REGION and AWS_ENDPOINT_URL',
  );
}
