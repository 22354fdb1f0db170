import { setTimeout as delay } from 'node:timers/promises';
import { DynamoDBClient } from '@aws-sdk/client-dynamodb';
import { connectKube, loadKubeConfig } from '../../operator/kube-client.ts';
import { createOperator } from '../../operator/operator.ts';
import type { Allowance } from '../../operator/ownership.ts';
import type { SidecarTemplate } from '../../operator/webhook/inject.ts';
import { serveAdmin } from '../../sidecar/http/admin-server.ts';
import { listenOnPort, LOOPBACK } from '../../sidecar/listen.ts';
import { nodeRuntime } from '../../store/node-runtime.ts';
import { createLogger, logReady } from '../logger.ts';
import type { LogOptions } from '../options.ts';
import { handlePendingSignals, stopRequested } from '../signals.ts';

export interface OperatorFlags extends LogOptions {
  readonly namespace: string;
  readonly podName: string;
  readonly podIp?: string;
  readonly adminPort: number;
  readonly webhookPort: number;
  readonly installName: string;
  readonly certificates: 'self' | 'external';
  readonly clusterId?: string;
  readonly namePrefix: string;
  readonly countFunction?: string;
  readonly redriveFunction?: string;
  readonly allowStores?: Allowance[];
  readonly sidecarImage: string;
  readonly sidecarPullPolicy?: string;
  readonly sidecarResources: SidecarTemplate['resources'];
  readonly sidecarEnv?: Record<string, string>;
  readonly resync: number;
  readonly sweepInterval: number;
  readonly leaseDuration: number;
  readonly drain: number;
}

export async function runOperator(flags: OperatorFlags): Promise<void> {
  const { podIp, countFunction: count, redriveFunction: redrive } = flags;
  const log = await createLogger(flags);
  await handlePendingSignals();
  const region = await new DynamoDBClient().config.region().catch((cause: unknown) => {
    throw new Error('found no AWS region; set AWS_REGION', { cause });
  });
  const operator = await createOperator({
    ...flags,
    runtime: nodeRuntime(log),
    kube: connectKube(loadKubeConfig()),
    aws: { region },
    clusterId: flags.clusterId,
    allowances: flags.allowStores ?? [],
    functions: count && redrive ? { count, redrive } : undefined,
    resyncMs: flags.resync,
    sweepIntervalMs: flags.sweepInterval,
    leaseMs: flags.leaseDuration,
    sidecar: {
      image: flags.sidecarImage,
      pullPolicy: flags.sidecarPullPolicy,
      resources: flags.sidecarResources,
      env: { AWS_REGION: region, ...flags.sidecarEnv },
    },
  });

  const stop = new AbortController();
  const { webhook, metrics } = operator;
  const problem = (): string | undefined => (stop.signal.aborted ? 'stopping' : operator.problem());
  const admin = await serveAdmin({ podIp, port: flags.adminPort, metrics, problem });
  try {
    const host = podIp ?? LOOPBACK;
    const webhookPort = await listenOnPort(webhook, host, flags.webhookPort, '--webhook-port');
    const ports = { admin: admin.port, webhook: webhookPort };
    void stopRequested().then(() => stop.abort());
    await operator.run(stop.signal, () => logReady(log, { ports }));
    // The API server goes on calling this pod until the Service's endpoints have caught up.
    await delay(flags.drain);
  } finally {
    webhook.close();
    webhook.closeAllConnections();
    await admin.close();
  }
}
