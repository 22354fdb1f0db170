// A table's stream: one shard, written in the same step as the change that it records.
import { randomUUID } from 'node:crypto';

import type { Database, Space } from './database.ts';
import { itemBytes, sameItem } from './values.ts';
import { invalid, notFound } from './wire.ts';
import type { KeySchema, StreamSpecification, TableDescription, WireItem } from './wire.ts';

export const REGION = 'us-east-1';

const RETENTION_MS = 24 * 3_600_000;
const VIEW_TYPES = ['KEYS_ONLY', 'NEW_IMAGE', 'OLD_IMAGE', 'NEW_AND_OLD_IMAGES'];

/** Positions count a stream's records from 1. */
export interface Stream {
  readonly arn: string;
  readonly label: string;
  readonly table: string;
  readonly keySchema: KeySchema;
  readonly viewType: string;
  readonly shardId: string;
  /** The position of the oldest record that has not been trimmed. */
  readonly first: number;
  /** The position that the next record will have. */
  readonly next: number;
  readonly closedAt?: number;
}

export interface Identity {
  readonly Type: string;
  readonly PrincipalId: string;
}

interface StreamRecord {
  readonly dynamodb: { readonly ApproximateCreationDateTime: number };
}

interface ItemChange {
  readonly before: WireItem | undefined;
  readonly after: WireItem | undefined;
  readonly identity: Identity | undefined;
}

export const streamsOf = (database: Database): Space<Stream> => database.space('streams');

export const recordsOf = (database: Database, arn: string): Space<StreamRecord> =>
  database.space(`records/${arn}`);

// Like DynamoDB's, these sequence numbers are too large for a JavaScript number.
const SEQUENCE_BASE = 10n ** 20n;
export const toSequence = (position: number): string => String(SEQUENCE_BASE + BigInt(position));
export const toPosition = (sequence: string): number => Number(BigInt(sequence) - SEQUENCE_BASE);

export function findStream(database: Database, arn: string): Stream {
  const stream = streamsOf(database).get(arn);
  if (!stream) throw notFound(`Stream: ${arn} not found`);
  return stream;
}

/** Turns the stream on or off, and returns the table as it then stands. */
export function switchStream(
  database: Database,
  table: TableDescription,
  wanted: StreamSpecification,
): TableDescription {
  const streams = streamsOf(database);
  if (table.StreamSpecification && table.LatestStreamArn) {
    if (wanted.StreamEnabled) throw invalid('Table already has an enabled stream');
    const stream = findStream(database, table.LatestStreamArn);
    streams.set(stream.arn, { ...stream, closedAt: Date.now() });
    return { ...table, StreamSpecification: undefined };
  }
  if (!wanted.StreamEnabled) throw invalid('Table does not have an enabled stream');
  const viewType = wanted.StreamViewType ?? '';
  if (!VIEW_TYPES.includes(viewType)) {
    throw invalid(`StreamViewType must be one of ${VIEW_TYPES.join(', ')}`);
  }
  for (let atMs = Date.now(); ; atMs++) {
    const label = new Date(atMs).toISOString().slice(0, -1);
    const arn = `${table.TableArn}/stream/${label}`;
    if (streams.get(arn)) continue;
    const shardId = `shardId-${String(atMs).padStart(20, '0')}-00000000`;
    const { TableName, KeySchema: keySchema } = table;
    streams.set(arn, {
      arn,
      label,
      table: TableName,
      keySchema,
      viewType,
      shardId,
      first: 1,
      next: 1,
    });
    return {
      ...table,
      StreamSpecification: wanted,
      LatestStreamArn: arn,
      LatestStreamLabel: label,
    };
  }
}

export function recordChange(
  database: Database,
  table: TableDescription,
  { before, after, identity }: ItemChange,
): void {
  const item = after ?? before;
  if (!table.StreamSpecification || !table.LatestStreamArn || !item) return;
  if (before && after && sameItem(before, after)) return;
  const stream = findStream(database, table.LatestStreamArn);
  const sequence = toSequence(stream.next);
  const record = {
    eventID: randomUUID().replaceAll('-', ''),
    eventName: !before ? 'INSERT' : after ? 'MODIFY' : 'REMOVE',
    eventVersion: '1.1',
    eventSource: 'aws:dynamodb',
    awsRegion: REGION,
    userIdentity: identity,
    dynamodb: {
      ApproximateCreationDateTime: Math.floor(Date.now() / 1000),
      Keys: keyOf(table, item),
      NewImage: stream.viewType.includes('NEW') ? after : undefined,
      OldImage: stream.viewType.includes('OLD') ? before : undefined,
      SequenceNumber: sequence,
      SizeBytes: itemBytes(item),
      StreamViewType: stream.viewType,
    },
  };
  recordsOf(database, stream.arn).set(sequence, record);
  streamsOf(database).set(stream.arn, { ...stream, next: stream.next + 1 });
}

export function keyOf({ KeySchema }: TableDescription, item: WireItem): WireItem {
  return Object.fromEntries(KeySchema.map(({ AttributeName: name }) => [name, item[name] ?? {}]));
}

export function trimStreams(database: Database, nowMs: number): void {
  const horizonMs = nowMs - RETENTION_MS;
  const streams = streamsOf(database);
  for (const [arn, stream] of Array.from(streams.entries())) {
    const records = recordsOf(database, arn);
    let { first } = stream;
    for (; first < stream.next; first++) {
      const createdAt = records.get(toSequence(first))?.dynamodb.ApproximateCreationDateTime ?? 0;
      if (createdAt * 1000 > horizonMs) break;
      records.set(toSequence(first), undefined);
    }
    if ((stream.closedAt ?? Infinity) <= horizonMs) streams.set(arn, undefined);
    else if (first > stream.first) streams.set(arn, { ...stream, first });
  }
}
