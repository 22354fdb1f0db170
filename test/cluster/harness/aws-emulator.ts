import { mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { awsEnvironment, awsSettings } from '../../rig/aws.ts';
import { freePort } from '../../rig/ports.ts';
import { toolPath } from '../../rig/tools.ts';
import { sealedEnvironment, startDaemon } from './daemon.ts';

export type AwsEmulator = Awaited<ReturnType<typeof startAwsEmulator>>;

export interface Credentials {
  accessKeyId: string;
  secretAccessKey: string;
  sessionToken: string;
}

/** The SDK's variables, for a process that is to reach `endpoint` under an assumed role. */
export function roleEnvironment(endpoint: string, credentials: Credentials) {
  return {
    ...awsEnvironment(endpoint, credentials.accessKeyId),
    AWS_SECRET_ACCESS_KEY: credentials.secretAccessKey,
    AWS_SESSION_TOKEN: credentials.sessionToken,
  };
}

/** MiniStack on one address, enforcing IAM on assumed roles. Its Lambdas are local processes. */
export async function startAwsEmulator(host = '127.0.0.1') {
  const home = await mkdtemp(join(tmpdir(), 'tallylock-aws-'));
  const port = await freePort();
  const endpoint = `http://${host}:${port}`;
  const daemon = startDaemon(toolPath('ministack'), [], {
    ...sealedEnvironment(home),
    AWS_ENDPOINT_URL: endpoint,
    GATEWAY_PORT: String(port),
    MINISTACK_HOST: host,
    AUTH: 'true',
    // Without these three it listens on every interface.
    BIND_HOST: host,
    IOT_MTLS_ENABLED: '0',
    SFTP_ENABLED: '0',
    // Given a Docker daemon, it removes containers that it takes for its own leftovers.
    DOCKER_HOST: `unix://${join(home, 'no-docker.sock')}`,
  });
  await daemon.until(async () => (await fetch(`${endpoint}/_ministack/health`)).ok);

  return {
    home,
    endpoint,
    /** Settings for an SDK client that acts as the account's root. */
    config: awsSettings(endpoint),
    /** The emulator's log, with what the Lambdas printed. */
    output: daemon.output,
    async close() {
      await daemon.stop();
      await rm(home, { recursive: true, force: true });
    },
  };
}
