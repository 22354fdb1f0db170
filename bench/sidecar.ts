// A sidecar from the build, started as users start it, and what Linux says of its process.
import { readdirSync, readFileSync } from 'node:fs';

import { awsEnvironment } from '../test/rig/aws.ts';
import { ROOT, startProcess, whenReady } from '../test/rig/processes.ts';
import { sum } from './figures.ts';

export interface Sidecar {
  /** Its `caller` at the proxy. */
  readonly name: string;
  readonly address: string;
  readonly readyMs: number;
  residentMb(): number;
  peakMb(): number;
  /** So far, on all of its threads. */
  cpuMs(): number;
  stop(): Promise<unknown>;
}

const PORTS = ['grpc', 'http', 'admin', 'peer'].flatMap((port) => [`--${port}-port`, '0']);

export async function startSidecar(
  store: string,
  endpoint: string,
  name: string,
): Promise<Sidecar> {
  const args = [`${ROOT}dist/cli/main.js`, 'sidecar', '--store', store, '--pod-name', name];
  const startedAt = performance.now();
  const running = startProcess(process.execPath, [...args, ...PORTS], {
    env: awsEnvironment(endpoint, name),
  });
  let readyMs = NaN;
  running.child.stdout.on('data', (text: string) => {
    if (text.includes('"msg":"ready"')) readyMs = performance.now() - startedAt;
  });
  const { ports } = await whenReady(running);
  const read = (file: string) => readFileSync(`/proc/${running.child.pid}/${file}`, 'utf8');
  const megabytes = (field: string) =>
    (Number(new RegExp(`${field}:\\s*(\\d+)`).exec(read('status'))?.[1]) * 1024) / 1e6;
  const threads = () => readdirSync(`/proc/${running.child.pid}/task`);
  return {
    name,
    address: `127.0.0.1:${ports.grpc}`,
    readyMs,
    residentMb: () => megabytes('VmRSS'),
    peakMb: () => megabytes('VmHWM'),
    cpuMs: () => sum(threads().map((id) => parseInt(read(`task/${id}/schedstat`)))) / 1e6,
    stop: () => running.stop('SIGKILL'),
  };
}
