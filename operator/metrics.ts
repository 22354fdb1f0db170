import { collectDefaultMetrics, Counter, Gauge, Histogram, Registry } from 'prom-client';
import type { SweepReport } from '../core/counters/api.ts';
import { conditionOf, type Resource } from './resources.ts';

type QueueDepths = Readonly<Record<string, { readonly depth: number }>>;

export interface Metrics {
  readonly registry: Registry;
  /** With the work queues while this replica leads, and without when it stops. */
  leading(queues: QueueDepths | undefined): void;
  passed(queue: string, result: string, tookMs: number): void;
  awsRequest(action: string, outcome: string): void;
  watchRestarted(kind: string): void;
  admitted(result: string): void;
  certificateExpires(atMs: number): void;
  swept(storeKey: string, report: SweepReport): void;
  queued(storeKey: string, retrying: number, parked: number): void;
  forgetStore(storeKey: string): void;
}

export function createMetrics(resources: () => readonly Resource[]): Metrics {
  const registry = new Registry();
  collectDefaultMetrics({ register: registry });
  const about = (
    name: string,
    help: string,
    ...labelNames: string[]
  ): { name: string; help: string; labelNames: string[]; registers: Registry[] } => ({
    name: `tallylock_operator_${name}`,
    help,
    labelNames,
    registers: [registry],
  });
  let queues: QueueDepths | undefined;

  const leader = new Gauge(about('leader', '1 on the replica that reconciles.'));
  const passes = new Counter(about('passes_total', 'Passes, by result.', 'queue', 'result'));
  const seconds = new Histogram(about('pass_seconds', 'How long passes took.', 'queue'));
  const aws = new Counter(about('aws_requests_total', 'Requests to AWS.', 'action', 'outcome'));
  const restarts = new Counter(about('watch_restarts_total', 'Watches that failed.', 'kind'));
  const admissions = new Counter(about('admissions_total', 'Pods reviewed.', 'result'));
  const expiry = new Gauge(about('certificate_expiry_seconds', 'When the certificate runs out.'));
  const depth: Gauge = new Gauge({
    ...about('queue_depth', 'Stores that wait for a worker.', 'queue'),
    collect() {
      depth.reset();
      for (const [queue, it] of Object.entries(queues ?? {})) depth.set({ queue }, it.depth);
    },
  });
  const objects: Gauge = new Gauge({
    ...about('objects', 'Locks, Counters and Stores, by state.', 'kind', 'state'),
    collect() {
      objects.reset();
      for (const it of queues ? resources() : []) {
        const is = (type: 'Ready' | 'Stalled'): boolean => conditionOf(it, type)?.status === 'True';
        const unready = is('Stalled') ? 'stalled' : 'reconciling';
        objects.inc({ kind: it.kind, state: is('Ready') ? 'ready' : unready });
      }
    },
  });

  // `store` is NAMESPACE/NAME, because Prometheus sets `namespace` to that of the operator.
  const ofStore = (name: string, help: string): Gauge => new Gauge(about(name, help, 'store'));
  const perStore = {
    backlog: ofStore('backlog_entries', 'Overdue entries that the last sweep found.'),
    oldest: ofStore('backlog_oldest_seconds', 'How long the oldest of them had been due.'),
    failed: ofStore('sweep_failed_entries', 'Entries and keys that the last sweep left undone.'),
    sweptAt: ofStore('last_sweep_seconds', 'When the last sweep ended.'),
    retrying: ofStore('retrying_messages', 'Messages in the retry queue.'),
    parked: ofStore('parked_messages', 'Messages in the parked queue.'),
  };
  const healed = new Counter(about('healed_keys_total', 'Counts that sweeps put right.', 'store'));

  return {
    registry,
    leading(now) {
      queues = now;
      leader.set(now ? 1 : 0);
    },
    passed(queue, result, tookMs) {
      passes.inc({ queue, result });
      seconds.observe({ queue }, tookMs / 1000);
    },
    awsRequest: (action, outcome) => aws.inc({ action, outcome }),
    watchRestarted: (kind) => restarts.inc({ kind }),
    admitted: (result) => admissions.inc({ result }),
    certificateExpires: (atMs) => expiry.set(atMs / 1000),
    swept(store, report) {
      perStore.backlog.set({ store }, report.backlog);
      perStore.oldest.set({ store }, report.oldestMs / 1000);
      perStore.failed.set({ store }, report.failed);
      perStore.sweptAt.setToCurrentTime({ store });
      healed.inc({ store }, report.healed);
    },
    queued(store, retrying, parked) {
      perStore.retrying.set({ store }, retrying);
      perStore.parked.set({ store }, parked);
    },
    forgetStore(store) {
      for (const metric of [...Object.values(perStore), healed]) metric.remove({ store });
    },
  };
}
