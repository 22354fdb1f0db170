// A sidecar from the build, started as users start it.
import { awsEnvironment } from '../test/rig/aws.ts';
import { ROOT, startProcess, whenReady } from '../test/rig/processes.ts';
import { toolPath } from '../test/rig/tools.ts';
import { usageOf, type Usage } from './usage.ts';

export const OURS = 'Tallylock';
export const RELEASED = 'version 0.1.0';
export const VERSIONS = [OURS, RELEASED] as const;

export type Version = (typeof VERSIONS)[number];

export interface Sidecar extends Usage {
  /** Its `caller` at the proxy. */
  readonly name: string;
  readonly address: string;
  readonly readyMs: number;
  stop(): Promise<unknown>;
}

const PORTS = ['grpc', 'http', 'admin', 'peer'].flatMap((port) => [`--${port}-port`, '0']);

export async function startSidecar(
  store: string,
  endpoint: string,
  name: string,
  version: Version,
): Promise<Sidecar> {
  const main = version === OURS ? `${ROOT}dist/cli/main.js` : toolPath('tallylock-released');
  const args = [main, 'sidecar', '--store', store, '--pod-name', name];
  const startedAt = performance.now();
  const running = startProcess(process.execPath, [...args, ...PORTS], {
    env: awsEnvironment(endpoint, name),
  });
  let readyMs = NaN;
  running.child.stdout.on('data', (text: string) => {
    if (text.includes('"msg":"ready"')) readyMs = performance.now() - startedAt;
  });
  const { ports } = await whenReady(running);
  return {
    name,
    address: `127.0.0.1:${ports.grpc}`,
    readyMs,
    ...usageOf(running.child.pid),
    stop: () => running.stop('SIGKILL'),
  };
}
