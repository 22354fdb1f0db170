// The DynamoDB Streams API.
import type { Database } from './database.ts';
import { findStream, recordsOf, streamsOf, toPosition, toSequence } from './streams.ts';
import type { Stream } from './streams.ts';
import { invalid, notFound, ServiceError, text, type Input } from './wire.ts';

export const MAX_RECORDS = 1000;

export function listStreams(database: Database, { TableName }: Input): object {
  const Streams = Array.from(streamsOf(database).entries(), ([, stream]) => stream)
    .filter(({ table }) => TableName === undefined || table === TableName)
    .map(({ arn, label, table }) => ({ StreamArn: arn, StreamLabel: label, TableName: table }));
  return { Streams };
}

export function describeStream(database: Database, input: Input): object {
  const stream = findStream(database, text(input, 'StreamArn'));
  const closed = stream.closedAt !== undefined;
  const SequenceNumberRange = {
    StartingSequenceNumber: toSequence(1),
    EndingSequenceNumber: closed ? toSequence(stream.next - 1) : undefined,
  };
  return {
    StreamDescription: {
      StreamArn: stream.arn,
      StreamLabel: stream.label,
      StreamStatus: closed ? 'DISABLED' : 'ENABLED',
      StreamViewType: stream.viewType,
      TableName: stream.table,
      KeySchema: stream.keySchema,
      Shards: [{ ShardId: stream.shardId, SequenceNumberRange }],
    },
  };
}

export function getShardIterator(database: Database, input: Input): object {
  const stream = findStream(database, text(input, 'StreamArn'));
  const shardId = text(input, 'ShardId');
  if (shardId !== stream.shardId) throw notFound(`Shard: ${shardId} not found`);
  return { ShardIterator: `${stream.arn}|${retained(stream, startOf(stream, input))}` };
}

export function getRecords(database: Database, input: Input): object {
  const [, arn, position] = /^(.+)\|(\d+)$/.exec(text(input, 'ShardIterator')) ?? [];
  if (!arn) throw invalid('Invalid ShardIterator');
  const { Limit: limit = MAX_RECORDS } = input;
  if (typeof limit !== 'number' || !Number.isInteger(limit) || limit < 1 || limit > MAX_RECORDS) {
    throw invalid(`Limit must be between 1 and ${MAX_RECORDS}`);
  }
  const stream = findStream(database, arn);
  const from = retained(stream, Number(position));
  const range = { gte: toSequence(from), lt: toSequence(from + limit) };
  const Records = Array.from(recordsOf(database, arn).entries(range), ([, record]) => record);
  const next = from + Records.length;
  const ended = stream.closedAt !== undefined && next >= stream.next;
  return { Records, NextShardIterator: ended ? undefined : `${arn}|${next}` };
}

function startOf(stream: Stream, input: Input): number {
  const type = text(input, 'ShardIteratorType');
  if (type === 'TRIM_HORIZON') return stream.first;
  if (type === 'LATEST') return stream.next;
  if (type !== 'AT_SEQUENCE_NUMBER' && type !== 'AFTER_SEQUENCE_NUMBER') {
    throw invalid(`Invalid ShardIteratorType: ${type}`);
  }
  const sequence = text(input, 'SequenceNumber');
  const position = /^\d{21,40}$/.test(sequence) ? toPosition(sequence) : 0;
  if (position < 1 || position >= stream.next)
    throw invalid('Invalid SequenceNumber for the shard');
  return type === 'AT_SEQUENCE_NUMBER' ? position : position + 1;
}

function retained(stream: Stream, position: number): number {
  if (position >= stream.first) return position;
  throw new ServiceError('TrimmedDataAccessException', 'The records are past the trim horizon');
}
