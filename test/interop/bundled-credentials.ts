// The SDK loads its credential providers on demand, which is what a bundle is likeliest to break.
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { expect } from '@jest/globals';
import { startProcess, whenReady } from '../rig/processes.ts';
import { manifest, startStack } from '../rig/stack.ts';
import { call } from '../sidecar/http-calls.ts';

const Expiration = '2099-01-01T00:00:00Z';

const ASSUMED = `<AssumeRoleWithWebIdentityResponse><AssumeRoleWithWebIdentityResult><Credentials>
<AccessKeyId>web-identity</AccessKeyId><SecretAccessKey>test</SecretAccessKey>
<SessionToken>test</SessionToken><Expiration>${Expiration}</Expiration>
</Credentials></AssumeRoleWithWebIdentityResult></AssumeRoleWithWebIdentityResponse>`;

const POD = { AccessKeyId: 'pod-identity', SecretAccessKey: 'test', Token: 'test', Expiration };

/** Runs the built sidecar with each of the two ways in which EKS gives a pod credentials. */
export async function checkBundledCredentials(bin: string, cwd: string): Promise<void> {
  const issuer = createServer(({ url }, response) =>
    response.end(url === '/pod' ? JSON.stringify(POD) : ASSUMED),
  );
  await once(issuer.listen(0, '127.0.0.1'), 'listening');
  const issuerUrl = `http://127.0.0.1:${issuer.address().port}`;
  const tokenFile = join(cwd, 'token');
  writeFileSync(tokenFile, 'test');
  const ways = {
    'web-identity': {
      AWS_ROLE_ARN: 'arn:aws:iam::000000000000:role/sidecar',
      AWS_WEB_IDENTITY_TOKEN_FILE: tokenFile,
      AWS_ENDPOINT_URL_STS: issuerUrl,
    },
    'pod-identity': {
      AWS_CONTAINER_CREDENTIALS_FULL_URI: `${issuerUrl}/pod`,
      AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE: tokenFile,
    },
  };
  const noKeys = {
    AWS_ACCESS_KEY_ID: undefined,
    AWS_SECRET_ACCESS_KEY: undefined,
    AWS_CONFIG_FILE: '/dev/null',
    AWS_SHARED_CREDENTIALS_FILE: '/dev/null',
  };
  const stack = await startStack({ manifests: manifest('Lock', 'orders') });
  try {
    for (const [caller, way] of Object.entries(ways)) {
      const env = { ...stack.env, ...noKeys, ...way };
      const sidecar = await whenReady(startProcess(bin, ['sidecar'], { env }));
      const reply = call(sidecar, 'LockService/Acquire', { lock: 'orders', keys: [caller] });
      const { body } = await reply.finally(() => sidecar.stop());
      expect(body).toMatchObject({ status: 'ACQUIRE_STATUS_GRANTED' });
      expect(stack.proxy.count({ caller, write: true })).toBeGreaterThan(0);
    }
  } finally {
    issuer.close();
    await stack.close();
  }
}
