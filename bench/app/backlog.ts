// Works off a stream from its start, with one consumer as Lambda has for one shard.
import { startStreamRunner } from '../../dev/stream-runner.ts';
import { createCountHandler } from '../../lambdas/count-handler.ts';
import { connectStore } from '../../store/connect.ts';
import { nodeRuntime, SILENT } from '../../store/node-runtime.ts';
import { STREAM_FILTERS } from '../../store/streams.ts';
import { awsSettings } from '../../test/rig/aws.ts';
import { PAPER_FILTERS, paperHandler } from '../peers/paper-counter.ts';
import { storeAt } from './connections.ts';
import { PEER_TABLES, STORE } from './names.ts';

/** Returns the time from the first read of the stream until it is empty. */
export async function drainStream(job: { kind: 'quota' | 'paper'; endpoint: string }) {
  const aws = awsSettings(job.endpoint);
  const runtime = nodeRuntime(SILENT);
  const store = connectStore({ name: STORE, runtime, aws });
  await store.syncClock();
  const ports = { runtime, table: store.counters, storeClock: store.storeClock };
  const consumer =
    job.kind === 'quota'
      ? {
          table: store.counters.name,
          filters: STREAM_FILTERS,
          handler: createCountHandler(async () => ports),
        }
      : {
          table: PEER_TABLES.streamed,
          filters: PAPER_FILTERS,
          handler: paperHandler(storeAt(job.endpoint)),
        };
  const runner = await startStreamRunner({ ...consumer, aws, batchSize: 1000, paused: true });
  const startedAt = performance.now();
  const drained = runner.drained();
  runner.resume();
  await drained;
  const elapsedMs = performance.now() - startedAt;
  await runner.close();
  store.close();
  return elapsedMs;
}
