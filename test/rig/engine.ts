import { DynamoDB } from '@aws-sdk/client-dynamodb';

import { awsSettings } from './aws.ts';
import { eventually } from './eventually.ts';
import { freePort } from './ports.ts';
import { startProcess } from './processes.ts';
import { toolPath } from './tools.ts';

export interface Engine {
  readonly endpoint: string;
  readonly port: number;
  readonly pid: number | undefined;
  close(): Promise<void>;
}

/** dynoxide: a DynamoDB engine that shares no code with the embedded store. */
export async function startEngine(): Promise<Engine> {
  const port = await freePort();
  const endpoint = `http://127.0.0.1:${port}`;
  const child = startProcess(toolPath('dynoxide'), ['--host', '127.0.0.1', '--port', `${port}`]);
  const close = async () => void (await child.stop('SIGKILL'));
  const client = new DynamoDB({ ...awsSettings(endpoint), maxAttempts: 1 });
  try {
    await eventually(() => client.listTables({}));
  } catch (cause) {
    await close();
    throw new Error(`dynoxide did not start: ${child.stderr}`, { cause });
  } finally {
    client.destroy();
  }
  return { endpoint, port, pid: child.child.pid, close };
}
