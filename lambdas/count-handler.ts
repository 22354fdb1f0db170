// The count function: applies a batch of stream records to the eventual counts.
import type { Context, DynamoDBBatchResponse, DynamoDBStreamEvent } from 'aws-lambda';
import type { CounterPorts } from '../core/counters/api.ts';
import { consumeBatch } from '../core/counters/recovery/hints.ts';
import { hintOf, tableOfStream } from '../store/streams.ts';

/** Left for the requests in flight and the reply. A timeout would fail the whole batch. */
const RESERVE_MS = 12_000;

const MAX_LOGGED = 10;

/** Gives the ports of a counters table, with the store's time known. */
export type OpenTable = (table: string) => Promise<CounterPorts>;

export function budgetMs(context: Context): number {
  const leftMs = context.getRemainingTimeInMillis();
  return Math.max(leftMs - RESERVE_MS, leftMs / 2);
}

export function createCountHandler(
  open: OpenTable,
): (event: DynamoDBStreamEvent, context: Context) => Promise<DynamoDBBatchResponse> {
  return async ({ Records }, context) => {
    const hints = Records.flatMap((record) => {
      const hint = hintOf(record);
      return hint ? [{ ...hint, sequenceNumber: record.dynamodb?.SequenceNumber ?? '' }] : [];
    });
    if (hints.length === 0) return { batchItemFailures: [] };

    const ports = await open(tableOfStream(Records[0]?.eventSourceARN ?? ''));
    const failures = await consumeBatch(ports, hints, budgetMs(context));
    const failed = hints.flatMap((hint, position) =>
      failures.has(position) ? [{ ...hint, err: failures.get(position) }] : [],
    );
    for (const failure of failed.slice(0, MAX_LOGGED)) {
      const fields = { table: ports.table.name, ...failure, failed: failed.length };
      ports.runtime.log.error(fields, 'record not counted');
    }
    // Lambda's error metric counts only what is thrown.
    if (failed.length === hints.length) throw failed[0]?.err;
    return { batchItemFailures: failed.map((hint) => ({ itemIdentifier: hint.sequenceNumber })) };
  };
}
