// The counters table's stream: which of its records matter, and how to read a batch back.
import type { DynamoDBStreams } from '@aws-sdk/client-dynamodb-streams';
import { UNFINISHED_STATES } from '../core/counters/items/entry.ts';
import { quote } from '../core/errors.ts';
import { invalid } from '../core/input.ts';
import type { ItemKey } from '../core/table.ts';

/** For the mapping. They keep out the counts, the consumer's own writes and TTL's deletions. */
export const STREAM_FILTERS: string[] = [
  JSON.stringify({ dynamodb: { NewImage: { state: { S: UNFINISHED_STATES } } } }),
];

/** For clients of streams and queues, whose requests otherwise have no deadline. */
export const PATIENT_REQUESTS = {
  connectionTimeout: 3_000,
  requestTimeout: 10_000,
  throwOnRequestTimeout: true,
};

/** A shard can give many empty pages before its next record. */
const MAX_PAGES = 200;

const RECORDS_ARE_GONE = new Set([
  'TrimmedDataAccessException',
  'ResourceNotFoundException',
  // A sequence number that the shard no longer covers.
  'ValidationException',
]);

type Image = Readonly<Record<string, { readonly S?: string } | undefined>>;

/** What Lambda's records and the SDK's have in common. */
export interface StreamRecord {
  readonly dynamodb?: {
    readonly Keys?: Image;
    readonly NewImage?: Image;
    readonly SequenceNumber?: string;
  };
}

/** Where a batch lies in a stream. It is all that Lambda sends to the retry queue. */
export interface BatchPointer {
  readonly streamArn: string;
  readonly shardId: string;
  readonly startSequenceNumber: string;
  readonly endSequenceNumber: string;
  readonly batchSize: number;
}

/** The entry that a record is about, if `STREAM_FILTERS` lets the record through. */
export function hintOf({ dynamodb }: StreamRecord): ItemKey | undefined {
  if (!UNFINISHED_STATES.some((state) => state === dynamodb?.NewImage?.state?.S)) return undefined;
  return { pk: dynamodb?.Keys?.pk?.S ?? '', sk: dynamodb?.Keys?.sk?.S ?? '' };
}

export function tableOfStream(arn: string): string {
  const table = /^arn:[^:]+:dynamodb:[^/]+:table\/([\w.-]+-counters)\/stream\//.exec(arn)?.[1];
  if (!table) throw invalid(`${quote(arn)} is not the stream of a counters table`);
  return table;
}

export function parsePointer(body: string): BatchPointer {
  let info: Partial<Record<keyof BatchPointer, unknown>> | undefined;
  try {
    info = (JSON.parse(body) as { DDBStreamBatchInfo?: object } | null)?.DDBStreamBatchInfo;
  } catch {
    throw invalid('the message is not JSON');
  }
  const field = (name: keyof BatchPointer, form: RegExp): string => {
    const value = info?.[name];
    if (typeof value === 'string' && form.test(value)) return value;
    throw invalid(`the message has no valid DDBStreamBatchInfo.${name}`);
  };
  const streamArn = field('streamArn', /./);
  tableOfStream(streamArn);
  return {
    streamArn,
    shardId: field('shardId', /./),
    startSequenceNumber: field('startSequenceNumber', /^\d+$/),
    endSequenceNumber: field('endSequenceNumber', /^\d+$/),
    batchSize: typeof info?.batchSize === 'number' ? info.batchSize : 0,
  };
}

/** The hints of a batch, or nothing when the stream no longer holds all of its records. */
export async function readBack(
  streams: DynamoDBStreams,
  pointer: BatchPointer,
): Promise<ItemKey[] | undefined> {
  // Sequence numbers overflow a JavaScript number.
  const [start, end] = [BigInt(pointer.startSequenceNumber), BigInt(pointer.endSequenceNumber)];
  const hints: ItemKey[] = [];
  let sawStart = false;
  try {
    let { ShardIterator } = await streams.getShardIterator({
      StreamArn: pointer.streamArn,
      ShardId: pointer.shardId,
      ShardIteratorType: 'AT_SEQUENCE_NUMBER',
      SequenceNumber: pointer.startSequenceNumber,
    });
    for (let pages = 0; ShardIterator && pages < MAX_PAGES; pages++) {
      const { Records = [], NextShardIterator } = await streams.getRecords({ ShardIterator });
      for (const record of Records) {
        const sequence = BigInt(record.dynamodb?.SequenceNumber ?? -1);
        sawStart ||= sequence === start;
        const hint = sequence <= end && hintOf(record);
        if (hint) hints.push(hint);
        if (sequence >= end) return sawStart ? hints : undefined;
      }
      ShardIterator = NextShardIterator;
    }
  } catch (error) {
    if (!RECORDS_ARE_GONE.has((error as Error).name)) throw error;
  }
  return undefined;
}
