import { sleep, type Runtime } from '../core/runtime.ts';
import type { Kind } from '../core/manifests/schema.ts';
import type { AwsSettings } from '../store/connect.ts';
import { runControllers } from './controllers.ts';
import { Informer } from './informer.ts';
import type { Kube, KubeObject } from './kube.ts';
import { campaign } from './leader-election.ts';
import { createMetrics, type Metrics } from './metrics.ts';
import { collectionPath, type Resource } from './resources.ts';
import type { Settings } from './settings.ts';
import { CertificateKeeper } from './webhook/certificate-keeper.ts';
import type { SidecarTemplate } from './webhook/inject.ts';
import { createInjector, type LimitRange } from './webhook/injector.ts';
import { createWebhookServer } from './webhook/server.ts';
import type { Server } from 'node:https';

export interface OperatorOptions extends Omit<Settings, 'clusterId'> {
  readonly runtime: Runtime;
  readonly kube: Kube;
  readonly aws: AwsSettings;
  /** By default, the uid of the kube-system namespace. */
  readonly clusterId: string | undefined;
  readonly namespace: string;
  readonly installName: string;
  readonly podName: string;
  readonly leaseMs: number;
  readonly certificates: 'self' | 'external';
  readonly sidecar: SidecarTemplate;
}

export interface Operator {
  /** Not yet listening. */
  readonly webhook: Server;
  readonly metrics: Metrics;
  /** Why this replica cannot review pods yet, if so. */
  problem(): string | undefined;
  /** Resolves after the signal has aborted and the Lease has been handed over. */
  run(signal: AbortSignal, onReady: () => void): Promise<void>;
}

/** Every replica watches and serves the webhook. Only the leader reconciles. */
export async function createOperator(options: OperatorOptions): Promise<Operator> {
  const { runtime, kube, aws, namespace, installName, leaseMs } = options;
  const clusterId =
    options.clusterId ??
    (await kube.request<KubeObject>('GET', '/api/v1/namespaces/kube-system')).metadata.uid;
  const settings: Settings = { ...options, clusterId };

  const informer = (kind: Kind): Informer<Resource> =>
    new Informer(runtime, kube, collectionPath(kind), () => metrics.watchRestarted(kind));
  const informers = {
    Lock: informer('Lock'),
    Counter: informer('Counter'),
    Store: informer('Store'),
  };
  const all = Object.values(informers);
  const ranges = new Informer<LimitRange>(runtime, kube, '/api/v1/limitranges', () =>
    metrics.watchRestarted('LimitRange'),
  );
  const synced = (): boolean => all.every((it) => it.synced);
  const metrics = createMetrics(() => all.flatMap((it) => it.list()));

  const webhook = createWebhookServer(
    runtime.log,
    createInjector(settings, options.sidecar, informers, ranges),
    metrics.admitted,
  );
  const keeper = new CertificateKeeper({
    ...options,
    serve(pair, expiresAt) {
      webhook.setSecureContext(pair);
      metrics.certificateExpires(expiresAt);
    },
  });

  function problem(): string | undefined {
    if (!synced()) return 'the Locks, Counters and Stores have not been listed yet';
    if (!ranges.synced) return 'the LimitRanges have not been listed yet';
    return keeper.serving ? undefined : 'the webhook has no certificate yet';
  }

  async function run(signal: AbortSignal, onReady: () => void): Promise<void> {
    const once = async (holds: () => boolean, then: () => unknown): Promise<void> => {
      while (!holds() && !signal.aborted) await sleep(runtime.clock, 50, signal);
      if (!signal.aborted) await then();
    };
    // Two processes with one name, such as a restarted container, are still two candidates.
    const identity = `${options.podName}_${runtime.random.id(8)}`;
    const lead = (term: AbortSignal): void =>
      runControllers({ runtime, settings, kube, aws, informers, metrics }, term);
    const election = { runtime, kube, namespace, name: installName, identity, leaseMs, lead };
    await Promise.all([
      ...[...all, ranges].map((it) => it.run(signal)),
      keeper.run(signal),
      // Before the lists are in, a Store in use would look unused.
      once(synced, () => campaign(election, signal)),
      once(() => problem() === undefined, onReady),
    ]);
  }

  return { webhook, metrics, problem, run };
}
