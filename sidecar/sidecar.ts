// Puts a sidecar together from its store, the protocols and the transports, and takes it apart.
import { createCatalog } from '../core/definitions/catalog.ts';
import { createCounters } from '../core/counters/counters.ts';
import { createLocks } from '../core/locks/locks.ts';
import { PATIENCE_MS } from '../core/retry.ts';
import type { Log, Runtime } from '../core/runtime.ts';
import { Dapr } from '../proto/gen/dapr/proto/runtime/v1/dapr_pb.ts';
import { CounterService } from '../proto/gen/tallylock/v1/counter_pb.ts';
import { LockService } from '../proto/gen/tallylock/v1/lock_pb.ts';
import { SidecarService } from '../proto/gen/tallylock/v1/sidecar_pb.ts';
import { connectStore, type AwsSettings } from '../store/connect.ts';
import { nodeRuntime } from '../store/node-runtime.ts';
import { serveAdmin } from './http/admin-server.ts';
import { Admission, type Budgets } from './dispatch/admission.ts';
import { counterService } from './services/counter-service.ts';
import { daprService } from './services/dapr-service.ts';
import { Dispatcher } from './dispatch/dispatcher.ts';
import { serveGrpc } from './grpc/server.ts';
import { serveJson } from './http/json-server.ts';
import { LOOPBACK } from './listen.ts';
import { lockService } from './services/lock-service.ts';
import { measuredCounterService } from './services/measured-counters.ts';
import { measuredLocks } from './services/measured-locks.ts';
import { sidecarService } from './services/sidecar-service.ts';
import { Metrics } from './metrics.ts';
import { Pacer } from './dispatch/pacer.ts';
import { NO_PEERS, openPeerPort } from './peers/port.ts';
import { PodHold, type PodHoldOptions } from './pod/pod-hold.ts';
import { Startup, type Prerequisite } from './pod/startup.ts';
import { Readiness } from './readiness.ts';

/** How long the start waits for the store, so that the first calls find it warm. */
const FIRST_CONTACT_MS = 2000;

export interface SidecarOptions extends Budgets {
  readonly store: string;
  readonly aws?: AwsSettings;
  readonly grpcPort: number;
  readonly httpPort: number;
  readonly adminPort: number;
  /** Absent: hand-over is by polling alone. */
  readonly peerPort: number | undefined;
  readonly socket: string | undefined;
  readonly podIp: string | undefined;
  readonly podName: string;
  readonly sessionTtlMs: number;
  readonly podHold?: Omit<PodHoldOptions, 'stopMs'>;
  readonly waitFor?: readonly Prerequisite[];
}

export interface Sidecar {
  readonly ports: { grpc: number; http: number; admin: number; peer?: number };
  /** Refuses new work, serves attached holds for up to `drainMs`, releases them, and closes. */
  stop(drainMs: number): Promise<void>;
}

type Cleanup = () => unknown;

/** Fails only when a name or a port is unusable. A failing store makes it unready instead. */
export async function startSidecar(options: SidecarOptions, log: Log): Promise<Sidecar> {
  const cleanups: Cleanup[] = [];
  const close = async (): Promise<void> => {
    for (const cleanup of cleanups.splice(0).reverse()) await cleanup();
  };
  try {
    const { ports, stop } = await assemble(options, nodeRuntime(log), cleanups);
    return { ports, stop: (drainMs) => stop(drainMs).finally(close) };
  } catch (error) {
    await close();
    throw error;
  }
}

async function assemble(
  options: SidecarOptions,
  runtime: Runtime,
  cleanups: Cleanup[],
): Promise<Sidecar> {
  const { podIp } = options;
  const keep = <Part extends { close(): unknown }>(part: Part): Part => {
    cleanups.push(() => part.close());
    return part;
  };
  const metrics = new Metrics();
  const onRequest = metrics.storeRequest.bind(metrics);
  const store = keep(connectStore({ name: options.store, runtime, aws: options.aws, onRequest }));
  const { storeClock } = store;
  const catalog = keep(
    createCatalog({ runtime, table: store.locks, storeClock, store: store.name }),
  );

  const peers =
    options.peerPort === undefined
      ? undefined
      : keep(
          await openPeerPort({
            host: podIp ?? LOOPBACK,
            port: options.peerPort,
            receive: (message) => locks.receive(message),
            count: (outcome) => metrics.datagram(outcome),
          }),
        );
  const pacer = new Pacer();
  const shared = { runtime, storeClock, catalog, observer: metrics };
  const locks = createLocks({
    ...shared,
    table: pacer.limit(store.locks),
    heartbeats: store.heartbeats,
    peers: peers ?? NO_PEERS,
    pod: options.podName,
    sessionTtlMs: options.sessionTtlMs,
  });
  const counters = createCounters({ ...shared, table: pacer.limit(store.counters) });

  const admission = new Admission(options);
  const readiness = keep(new Readiness(store, catalog));
  const dispatcher = new Dispatcher({ admission, readiness, pacer, metrics, log: runtime.log });
  const lockCalls = measuredLocks(locks, metrics);
  dispatcher.add(LockService, lockService(lockCalls, store.locks.name));
  dispatcher.add(CounterService, measuredCounterService(counterService(counters), metrics));
  dispatcher.add(SidecarService, sidecarService(catalog));
  dispatcher.add(Dapr, daprService(lockCalls));
  const problem = (): string | undefined => readiness.problem();
  metrics.watch({
    ready: () => problem() === undefined,
    open: (pool) => admission.open(pool),
    locks: () => locks.stats(),
  });

  await within(FIRST_CONTACT_MS, readiness.firstContact());
  const grpc = keep(await serveGrpc(dispatcher, options.grpcPort, options.socket));
  const http = keep(await serveJson(dispatcher, options.httpPort));
  // A healthy session is renewed when a third of its time has gone.
  const hold =
    options.podHold &&
    new PodHold(
      { ...options.podHold, stopMs: options.sessionTtlMs / 2 },
      { runtime, locks: lockCalls, readiness },
    );
  const startup = keep(new Startup(runtime, catalog, options.waitFor ?? [], hold));
  const probes = {
    '/startupz': () => startup.problem(),
    '/holdz': () => (hold ? hold.runProblem() : 'this sidecar was given no --pod-hold'),
  };
  // Last, because a startup probe that passes lets the app make its first call.
  const admin = keep(
    await serveAdmin({ podIp, port: options.adminPort, metrics, problem, probes }),
  );
  readiness.report(grpc.setServing);

  return {
    ports: { grpc: grpc.port, http: http.port, admin: admin.port, peer: peers?.port },
    async stop(drainMs) {
      admission.refuseNewWork();
      readiness.shutDown();
      startup.close();
      // A drain would release the key, under containers that may still be running.
      if (hold && !(await hold.end())) return;
      await locks.shutDown(drainMs);
      await within(PATIENCE_MS, admission.idle());
    },
  };
}

/** Waits for the work, but no longer than this. */
async function within(ms: number, work: Promise<void>): Promise<void> {
  let timer: NodeJS.Timeout | undefined;
  await Promise.race([work, new Promise((resolve) => (timer = setTimeout(resolve, ms)))]);
  clearTimeout(timer);
}
