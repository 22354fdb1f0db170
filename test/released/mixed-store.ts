// One store, on which a test starts the sidecars, functions, clients and commands of either version.
import { afterAll, beforeAll, expect } from '@jest/globals';
import type { Tallylock } from '../../client/index.ts';
import { startEmbeddedStore } from '../../dev/embedded-store.ts';
import { awsEnvironment } from '../rig/aws.ts';
import { ROOT, startNode, whenReady, type Exit, type Running } from '../rig/processes.ts';
import { startStackOn, type Stack } from '../rig/stack.ts';
import { RELEASED, type Version } from './versions.ts';

const STORE = 'test';

export const FREE_PORTS = ['grpc', 'http', 'admin', 'peer'].flatMap((name) => [
  `--${name}-port`,
  '0',
]);

export interface Pod extends Running {
  /** Its pod name, and its `caller` in the proxy's filters. */
  readonly name: string;
  readonly address: string;
  readonly httpUrl: string;
  /** A client of the sidecar's own version. */
  readonly app: Tallylock;
}

/** `creator` makes the tables and applies the manifests. The fields are set once tests run. */
export function useMixedStore(manifests: readonly string[], creator: Version = RELEASED) {
  const processes: Running[] = [];
  const clients: Tallylock[] = [];
  let endpoint: string;

  function start(args: readonly string[], env: Record<string, string>): Running {
    processes.push(startNode(args, { env: { ...awsEnvironment(endpoint), ...env } }));
    return processes[processes.length - 1];
  }

  const fixture = {
    stack: undefined as unknown as Stack,

    /** Runs a `tallylock` command to its end. */
    command(version: Version, args: readonly string[], { env = {}, input = '' } = {}) {
      const running = start([version.cli, ...args], env);
      running.child.stdin.on('error', () => {}).end(input);
      return running.exited;
    },

    apply(version: Version, texts: readonly string[]): Promise<Exit> {
      const input = texts.join('');
      return fixture.command(version, ['apply', '-f', '-', '--store', STORE], { input });
    },

    connect(version: Version, address: string): Tallylock {
      clients.push(new version.client.Tallylock({ address, retryMs: 30_000 }));
      return clients[clients.length - 1];
    },

    /** The default heartbeat is long, so that a slow machine loses no hold. */
    async startSidecar(version: Version, sessionTtl = '60s'): Promise<Pod> {
      const name = `${version.name}-${processes.length}`;
      const flags = ['--store', STORE, '--pod-name', name, '--session-ttl', sessionTtl];
      const env = awsEnvironment(fixture.stack.proxy.endpoint, name);
      const server = await whenReady(start([version.cli, 'sidecar', ...flags, ...FREE_PORTS], env));
      const address = `127.0.0.1:${server.ports.grpc}`;
      const httpUrl = `http://127.0.0.1:${server.ports.http}`;
      const app = fixture.connect(version, address);
      return Object.assign(server, { name, address, httpUrl, app });
    },

    /** It reads the stream from its beginning, with the filters of its own version. */
    startCountFunction(version: Version): Promise<Running> {
      const modules = ['lambdas/count', 'store/streams'].map(version.module);
      const main = `${ROOT}test/released/count-main.ts`;
      return whenReady(start([main, ...modules, fixture.stack.tables.counters], {}));
    },
  };

  beforeAll(async () => {
    const store = await startEmbeddedStore({ port: 0 });
    endpoint = store.endpoint;
    const applied = await fixture.apply(creator, manifests);
    fixture.stack = await startStackOn(store, { name: STORE, manifests: [] });
    expect(applied).toMatchObject({ code: 0, stderr: '' });
  });
  afterAll(async () => {
    for (const client of clients) client.close();
    await Promise.all(processes.map((running) => running.stop('SIGKILL')));
    await fixture.stack.close();
  });
  return fixture;
}

export function times<T>(count: number, make: (index: number) => Promise<T>): Promise<T[]> {
  return Promise.all(Array.from({ length: count }, (_, index) => make(index)));
}

export async function collect<T>(items: AsyncIterable<T>): Promise<T[]> {
  const found = [];
  for await (const item of items) found.push(item);
  return found;
}
