import type { Runtime } from '../core/runtime.ts';
import type { Table } from '../core/table.ts';
import { connectStore, type AwsSettings, type Store } from '../store/connect.ts';
import { connectAws } from './aws/clients.ts';
import { keyOf, type Kube } from './kube.ts';
import type { Metrics } from './metrics.ts';
import { reconcileDefinitions } from './reconcile-definitions.ts';
import { reconcileStore } from './reconcile-store.ts';
import { Reporter } from './reporter.ts';
import { isLeaving, needsPass, storeKeyOf, type Informers } from './resources.ts';
import type { Settings } from './settings.ts';
import { sweepStore } from './sweep-store.ts';
import type { Term } from './term.ts';
import { WorkQueue, type Next } from './work-queue.ts';

const MAX_RETRY_MS = 60_000;

/** No caller waits on the operator, so it can be more patient than a sidecar. */
const STORE_DEADLINE_MS = 10_000;

export interface ControllerOptions {
  readonly runtime: Runtime;
  readonly settings: Settings;
  readonly kube: Kube;
  readonly aws: AwsSettings;
  readonly informers: Informers;
  readonly metrics: Metrics;
}

/** Reconciles until the signal aborts. From then on, no further write is sent anywhere. */
export function runControllers(options: ControllerOptions, signal: AbortSignal): void {
  const { runtime, settings, informers, metrics } = options;
  const aws = connectAws(runtime, options.aws, signal, metrics.awsRequest);
  const kube: Kube = {
    ...options.kube,
    request: fenced(signal, options.kube.request) as Kube['request'],
  };

  function connect(name: string): Store {
    const store = connectStore({
      name,
      runtime,
      // One source of credentials, or every store would ask STS for its own.
      aws: { ...options.aws, credentials: aws.dynamo.config.credentials },
      deadlineMs: STORE_DEADLINE_MS,
      onRequest: ({ operation, outcome }) => metrics.awsRequest(`dynamodb:${operation}`, outcome),
    });
    return { ...store, locks: fencedTable(signal, store.locks) };
  }

  const term: Term = {
    runtime,
    settings,
    signal,
    kube,
    aws,
    informers,
    metrics,
    connect,
    reporter: new Reporter(kube, informers, runtime.log),
    states: new Map(),
    enqueue: (name, key) => queues[name].add(key),
  };
  const queue = (
    name: string,
    concurrency: number,
    work: (term: Term, key: string) => Promise<Next>,
    periodMs: number,
  ): WorkQueue =>
    new WorkQueue({
      runtime,
      name,
      concurrency,
      signal,
      maxRetryMs: Math.min(MAX_RETRY_MS, periodMs),
      work: (key) => work(term, key),
      onFinished: (result, tookMs) => metrics.passed(name, result, tookMs),
    });
  const queues = {
    stores: queue('stores', 16, reconcileStore, settings.resyncMs),
    definitions: queue('definitions', 32, reconcileDefinitions, settings.resyncMs),
    sweeps: queue('sweeps', 32, sweepStore, settings.sweepIntervalMs),
  };

  informers.Store.subscribe((before, after) => {
    const store = after ?? before;
    if (store && needsPass(before, after)) queues.stores.add(keyOf(store));
  }, signal);
  for (const informer of [informers.Lock, informers.Counter]) {
    informer.subscribe((before, after) => {
      if (!needsPass(before, after)) return;
      for (const key of [before, after].filter((it) => it !== undefined).map(storeKeyOf)) {
        queues.definitions.add(key);
        const store = informers.Store.get(key);
        if (store && isLeaving(store)) queues.stores.add(key);
      }
    }, signal);
  }

  metrics.leading(queues);
  signal.addEventListener('abort', () => {
    metrics.leading(undefined);
    for (const [key, { connection }] of term.states) {
      connection.close();
      metrics.forgetStore(key);
    }
  });
}

function fenced<Args extends unknown[], Result>(
  signal: AbortSignal,
  send: (...args: Args) => Promise<Result>,
): (...args: Args) => Promise<Result> {
  return (...args) => (signal.aborted ? Promise.reject(signal.reason) : send(...args));
}

/** A deposed leader's retries must not put an older definition back. Sweeps are safe to overlap. */
function fencedTable(signal: AbortSignal, table: Table): Table {
  return {
    name: table.name,
    get: table.get.bind(table),
    getMany: table.getMany.bind(table),
    query: table.query.bind(table),
    scan: table.scan.bind(table),
    write: fenced(signal, table.write.bind(table)),
    transact: fenced(signal, table.transact.bind(table)),
  };
}
