// The redrive function: applies the batches that the count function gave up on. It fails whatever
// it cannot finish or cannot read, and SQS parks a message that keeps failing.
import type { DynamoDBStreams } from '@aws-sdk/client-dynamodb-streams';
import type { Context, SQSBatchResponse, SQSEvent } from 'aws-lambda';
import type { SweepReport } from '../core/counters/api.ts';
import { applyHints } from '../core/counters/recovery/hints.ts';
import { sweep } from '../core/counters/recovery/sweep.ts';
import { quote, TallylockError } from '../core/errors.ts';
import type { Log } from '../core/runtime.ts';
import { MAX_RECEIVES } from '../store/queues.ts';
import { parsePointer, readBack, tableOfStream } from '../store/streams.ts';
import { budgetMs, type OpenTable } from './count-handler.ts';
import { withShardLease } from './shard-lease.ts';

export function createRedriveHandler(
  open: OpenTable,
  streams: DynamoDBStreams,
  log: Log,
): (event: SQSEvent, context: Context) => Promise<SQSBatchResponse> {
  return async ({ Records }, context) => {
    // One sweep of a table serves all the messages of this event.
    const sweeps = new Map<string, Promise<SweepReport>>();
    // The messages of one event do not contend for a shard's lease.
    let reading: Promise<unknown> = Promise.resolve();

    async function redrive(body: string): Promise<void> {
      const pointer = parsePointer(body);
      const table = tableOfStream(pointer.streamArn);
      const ports = await open(table);
      const read = reading.then(() =>
        withShardLease(ports, pointer.shardId, context.getRemainingTimeInMillis(), () =>
          readBack(streams, pointer),
        ),
      );
      reading = read.catch(() => undefined);
      const hints = await read;
      if (hints) {
        const failures = await applyHints(ports, hints, budgetMs(context));
        const [[position, cause] = []] = failures;
        if (position === undefined) return;
        const { pk = '', sk = '' } = hints[position] ?? {};
        const first = `the first is ${quote(pk)} ${quote(sk)}`;
        throw failure(`${failures.size} of ${hints.length} records failed; ${first}`, cause);
      }
      log.warn({ ...pointer }, 'the records are no longer in the stream; sweeping');
      const sweeping =
        sweeps.get(table) ?? sweep(ports, { eager: true, budgetMs: budgetMs(context) });
      sweeps.set(table, sweeping);
      const { failed, complete } = await sweeping;
      if (failed > 0) throw failure(`the sweep of ${table} could not finish ${failed} items`);
      if (!complete) throw failure(`the sweep of ${table} ran out of time`);
    }

    const failed = await Promise.all(
      Records.map(async ({ messageId, body, attributes }) => {
        try {
          await redrive(body);
          return [];
        } catch (err) {
          const receives = Number(attributes.ApproximateReceiveCount);
          // The template's alarm counts the lines that say "message parked".
          const outcome = receives >= MAX_RECEIVES ? 'message parked' : 'message will be retried';
          log.error({ messageId, receives, body: body.slice(0, 2_000), err }, outcome);
          return [{ itemIdentifier: messageId }];
        }
      }),
    );
    return { batchItemFailures: failed.flat() };
  };
}

function failure(message: string, cause?: Error): TallylockError {
  return new TallylockError('unavailable', message, { cause });
}
