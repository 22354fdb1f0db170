// A store, a fault proxy in front of it and applied manifests, with sidecars as real processes.
import { parseManifests } from '../../core/manifests/files.ts';
import { startEmbeddedStore, type EmbeddedStore } from '../../dev/embedded-store.ts';
import { startStreamRunner } from '../../dev/stream-runner.ts';
import type { StreamRunner, StreamRunnerOptions } from '../../dev/stream-runner.ts';
import { applyDefinitions } from '../../store/apply.ts';
import { connectStore, type Store } from '../../store/connect.ts';
import { nodeRuntime, SILENT } from '../../store/node-runtime.ts';
import { tableNames } from '../../store/tables.ts';
import { awsEnvironment, awsSettings } from './aws.ts';
import { connect, type Callers } from './callers.ts';
import { startFaultProxy, type FaultProxy, type ProxyOptions } from './fault-proxy.ts';
import { startServer, type NodeOptions, type Server } from './processes.ts';

/** One YAML document. Join several, or pass them in an array. */
export function manifest(kind: 'Lock' | 'Counter', name: string, spec: object = {}): string {
  const object = { apiVersion: 'tallylock.dev/v1alpha1', kind, metadata: { name }, spec };
  return `---\n${JSON.stringify(object)}\n`;
}

export type Manifests = string | readonly string[];

export interface StackOptions {
  /** YAML text. */
  readonly manifests: Manifests;
  readonly name?: string;
  readonly proxy?: ProxyOptions;
}

export interface SidecarOptions extends NodeOptions {
  /** More flags of `tallylock sidecar`. */
  readonly args?: readonly string[];
}

export interface Sidecar extends Server, Callers {
  /** Its pod name, and its `caller` in the proxy's filters. */
  readonly name: string;
  /** Of the gRPC port, as `host:port`. */
  readonly address: string;
  readonly httpUrl: string;
  readonly adminUrl: string;
}

export interface Stack {
  readonly name: string;
  readonly tables: Record<'locks' | 'counters', string>;
  /** Sidecars go through it. */
  readonly proxy: FaultProxy;
  /** For a command that should go through it too. */
  readonly env: Record<string, string>;
  /** For an SDK client that goes straight to the store, unseen and unharmed. */
  readonly aws: ReturnType<typeof awsSettings>;
  /** The store ports, likewise. */
  readonly direct: Store;
  apply(manifests: Manifests): Promise<void>;
  startSidecar(options?: SidecarOptions): Promise<Sidecar>;
  /** Runs the real count handler on the stream, straight to the store. None runs before this. */
  startStream(options?: Partial<StreamRunnerOptions>): Promise<StreamRunner>;
  /** Kills the sidecars, and stops everything else. */
  close(): Promise<void>;
}

export async function startStack(options: StackOptions): Promise<Stack & { store: EmbeddedStore }> {
  const store = await startEmbeddedStore({ port: 0 });
  const stack = await startStackOn(store, options);
  return { ...stack, store };
}

/** The same on another store, such as the engine, which it closes with the rest. */
export async function startStackOn(
  store: { readonly endpoint: string; close(): Promise<void> },
  { manifests, name = 'test', ...options }: StackOptions,
): Promise<Stack> {
  const runtime = nodeRuntime(SILENT);
  const aws = awsSettings(store.endpoint);
  const proxy = await startFaultProxy(store.endpoint, options.proxy);
  const direct = connectStore({ name, runtime, aws });
  const tables = tableNames(name);
  const started: Promise<() => Promise<unknown>>[] = [];
  let sidecars = 0;

  async function apply(text: Manifests): Promise<void> {
    const content = [text].flat().join('\n---\n');
    const { definitions } = parseManifests([{ file: 'manifests', content }]);
    await applyDefinitions({ name, runtime, aws }, definitions);
  }

  async function launch({ args = [], env, ...node }: SidecarOptions): Promise<Sidecar> {
    const pod = `sidecar-${++sidecars}`;
    const server = await startServer(['sidecar', '--store', name, ...args], {
      ...node,
      env: { ...awsEnvironment(proxy.endpoint, pod), TALLYLOCK_POD_NAME: pod, ...env },
    });
    const address = `127.0.0.1:${server.ports.grpc}`;
    return Object.assign(server, connect(address), {
      name: pod,
      address,
      httpUrl: `http://127.0.0.1:${server.ports.http}`,
      adminUrl: `http://127.0.0.1:${server.ports.admin}`,
    });
  }

  async function stream(settings: Partial<StreamRunnerOptions>): Promise<StreamRunner> {
    const { createCountHandler } = await import('../../lambdas/count-handler.ts');
    const { STREAM_FILTERS: filters } = await import('../../store/streams.ts');
    await direct.syncClock();
    const ports = { runtime, table: direct.counters, storeClock: direct.storeClock };
    const handler = createCountHandler(async () => ports);
    return startStreamRunner({ aws, table: tables.counters, handler, filters, ...settings });
  }

  /** Also what is still starting when the stack closes gets stopped. */
  function own<T>(starting: Promise<T>, stop: (part: T) => Promise<unknown>): Promise<T> {
    started.push(
      starting.then(
        (part) => () => stop(part),
        () => async () => {},
      ),
    );
    return starting;
  }

  async function close(): Promise<void> {
    await Promise.all(started.splice(0).map(async (stop) => (await stop)()));
    direct.close();
    await proxy.close();
    await store.close();
  }

  await apply(manifests).catch(async (error) => {
    await close();
    throw error;
  });
  return {
    name,
    tables,
    proxy,
    env: { ...awsEnvironment(proxy.endpoint), TALLYLOCK_STORE: name },
    aws,
    direct,
    apply,
    startSidecar: (settings = {}) =>
      own(launch(settings), (sidecar) => sidecar.stop('SIGKILL').then(sidecar.disconnect)),
    startStream: (settings = {}) => own(stream(settings), (runner) => runner.close()),
    close,
  };
}
