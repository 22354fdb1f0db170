// Stands in for a Lambda event source mapping with TRIM_HORIZON and ReportBatchItemFailures.
// It keeps no checkpoint: a new runner delivers again all that the stream still holds.
import { EventEmitter, once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';

import { DynamoDBStreams } from '@aws-sdk/client-dynamodb-streams';
import type { DynamoDBRecord } from 'aws-lambda';

import type { AwsSettings } from '../store/connect.ts';
import { compileFilters } from './event-filter.ts';
import { invoke, pointerTo, type FailurePointer, type StreamHandler } from './lambda-invocation.ts';
import { StreamReader } from './stream-reader.ts';
import { MAX_RECORDS } from './stream-reads.ts';

export type { FailurePointer, StreamHandler };

export interface StreamRunnerOptions {
  readonly aws: AwsSettings;
  /** Like a mapping, the runner stays on the stream that this table has when it starts. */
  readonly table: string;
  readonly handler: StreamHandler;
  /** JSON patterns, as in `FilterCriteria`. */
  readonly filters?: readonly string[];
  /** By default 100. No batch has more than 1,000 records. */
  readonly batchSize?: number;
  /** By default 3. Splitting a batch uses none of them. */
  readonly maxRetries?: number;
  /** By default true. */
  readonly bisect?: boolean;
  /** The on-failure destination. */
  readonly onFailure?: (pointer: FailurePointer) => unknown;
  /** The wait after an empty read, and before a retry; by default 100. */
  readonly pollMs?: number;
  readonly paused?: boolean;
  readonly log?: Record<'warn' | 'error', (fields: object, message: string) => void>;
}

export interface StreamRunner {
  readonly streamArn: string;
  /** Resolves once the handler is not running. It is not called again before `resume`. */
  pause(): Promise<void>;
  resume(): void;
  /** Resolves once every record written so far, and all that those caused, has been dealt with. */
  drained(): Promise<void>;
  close(): Promise<void>;
}

export async function startStreamRunner(options: StreamRunnerOptions): Promise<StreamRunner> {
  const { handler, batchSize = 100, maxRetries = 3, bisect = true, pollMs = 100, log } = options;
  const passes = compileFilters(options.filters ?? []);
  const client = new DynamoDBStreams({
    ...options.aws,
    requestHandler: { requestTimeout: 5000, throwOnRequestTimeout: true },
  });
  const streamArn = await latestStream(client, options.table);
  const reader = new StreamReader(client, streamArn);
  const events = new EventEmitter().setMaxListeners(0);
  const closing = new AbortController();
  const { signal } = closing;
  let paused = options.paused ?? false;
  let running: Promise<unknown> = Promise.resolve();
  let reads = 0;

  const rest = (): Promise<void> => sleep(pollMs, undefined, { signal }).catch(() => {});

  async function deliver(shardId: string, batch: readonly DynamoDBRecord[]): Promise<void> {
    let records = batch;
    for (let invocations = 1; records.length > 0; invocations++) {
      while (paused) await once(events, 'resume', { signal });
      signal.throwIfAborted();
      const invocation = await (running = invoke(handler, records));
      if (invocation.thrown) log?.warn({ err: invocation.thrown.error }, 'stream handler failed');
      records = records.slice(invocation.done);
      if (records.length === 0) return;
      if (bisect && invocation.done > 0) return deliver(shardId, records);
      if (bisect && records.length > 1) {
        const half = Math.ceil(records.length / 2);
        await deliver(shardId, records.slice(0, half));
        return deliver(shardId, records.slice(half));
      }
      if (invocations > maxRetries)
        return giveUp(pointerTo(shardId, records, invocation, invocations));
      await rest();
    }
  }

  async function giveUp(pointer: FailurePointer): Promise<void> {
    log?.warn(pointer.DDBStreamBatchInfo, 'stream records set aside after their last retry');
    try {
      await options.onFailure?.(pointer);
    } catch (error) {
      // Lambda too moves on when its destination fails.
      log?.error({ err: error }, 'on-failure destination failed');
    }
  }

  async function run(): Promise<void> {
    while (!signal.aborted) {
      try {
        while (paused) await once(events, 'resume', { signal });
        const read = ++reads;
        const found = await reader.read(Math.min(batchSize, MAX_RECORDS));
        if (found) {
          await deliver(found.shardId, found.records.filter(passes));
          continue;
        }
        events.emit('empty', read);
      } catch (error) {
        if (!signal.aborted) log?.warn({ err: error }, 'stream could not be read');
      }
      await rest();
    }
  }

  const stopped = run();
  return {
    streamArn,
    async pause() {
      paused = true;
      await running;
    },
    resume() {
      paused = false;
      events.emit('resume');
    },
    async drained() {
      // A read that was already under way may have missed the caller's last write.
      const earlier = reads;
      while ((await once(events, 'empty', { signal }))[0] <= earlier);
    },
    async close() {
      closing.abort();
      client.destroy();
      await stopped;
      // A read that was cut off may have opened another socket to try again.
      client.destroy();
    },
  };
}

async function latestStream(client: DynamoDBStreams, table: string): Promise<string> {
  const { Streams = [] } = await client.listStreams({ TableName: table });
  // An ARN ends with the time at which its stream was turned on.
  const arn = Streams.map(({ StreamArn }) => StreamArn)
    .sort()
    .at(-1);
  if (!arn) throw new Error(`table ${table} has no stream`);
  return arn;
}
