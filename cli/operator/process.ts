import { setTimeout as delay } from 'node:timers/promises';
import { DynamoDBClient } from '@aws-sdk/client-dynamodb';
import { connectKube, loadKubeConfig } from '../../operator/kube-client.ts';
import { createOperator } from '../../operator/operator.ts';
import { serveAdmin } from '../../sidecar/http/admin-server.ts';
import { listenOnPort, LOOPBACK } from '../../sidecar/listen.ts';
import { nodeRuntime } from '../../store/node-runtime.ts';
import { createLogger, logReady } from '../logger.ts';
import type { OperatorFlags } from './command.ts';
import { stopRequested } from '../signals.ts';

export async function runOperator(flags: OperatorFlags): Promise<void> {
  const { podIp, countFunction: count, redriveFunction: redrive } = flags;
  const log = await createLogger(flags);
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
