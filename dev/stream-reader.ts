// Reads a stream from its oldest record, and gives the records the form that they have in Lambda.
import type { _Record, DynamoDBStreams, Shard } from '@aws-sdk/client-dynamodb-streams';
import type { DynamoDBRecord } from 'aws-lambda';

export interface ShardRecords {
  readonly shardId: string;
  readonly records: readonly DynamoDBRecord[];
}

interface Cursor {
  readonly shard: Shard;
  iterator?: string | undefined;
  lastSequence?: string | undefined;
  ended?: boolean;
}

export class StreamReader {
  readonly #client: DynamoDBStreams;
  readonly #arn: string;
  readonly #cursors = new Map<string, Cursor>();
  #shardsKnown = false;

  constructor(client: DynamoDBStreams, streamArn: string) {
    this.#client = client;
    this.#arn = streamArn;
  }

  /** The next records of some shard, or undefined when there are none now. Safe to call after a failure. */
  async read(limit: number): Promise<ShardRecords | undefined> {
    if (!this.#shardsKnown) await this.#findShards();
    for (const [shardId, cursor] of this.#cursors) {
      const parent = this.#cursors.get(cursor.shard.ParentShardId ?? '');
      if (cursor.ended || (parent && !parent.ended)) continue;
      const records = await this.#readShard(cursor, limit);
      if (records.length > 0)
        return { shardId, records: records.map((r) => forLambda(r, this.#arn)) };
    }
    return this.#shardsKnown ? undefined : this.read(limit);
  }

  async #findShards(): Promise<void> {
    let after: string | undefined;
    do {
      const { StreamDescription: stream } = await this.#client.describeStream({
        StreamArn: this.#arn,
        ExclusiveStartShardId: after,
      });
      for (const shard of stream?.Shards ?? []) {
        if (shard.ShardId && !this.#cursors.has(shard.ShardId))
          this.#cursors.set(shard.ShardId, { shard });
      }
      after = stream?.LastEvaluatedShardId;
    } while (after);
    this.#shardsKnown = true;
  }

  async #readShard(cursor: Cursor, Limit: number): Promise<_Record[]> {
    try {
      const ShardIterator = cursor.iterator ?? (await this.#openShard(cursor));
      const { Records = [], NextShardIterator } = await this.#client.getRecords({
        ShardIterator,
        Limit,
      });
      cursor.iterator = NextShardIterator;
      cursor.lastSequence = Records.at(-1)?.dynamodb?.SequenceNumber ?? cursor.lastSequence;
      cursor.ended = !NextShardIterator;
      if (cursor.ended) this.#shardsKnown = false;
      return Records;
    } catch (error) {
      cursor.iterator = undefined;
      if ((error as Error).name === 'TrimmedDataAccessException') cursor.lastSequence = undefined;
      throw error;
    }
  }

  async #openShard({ shard, lastSequence }: Cursor): Promise<string | undefined> {
    const { ShardIterator } = await this.#client.getShardIterator({
      StreamArn: this.#arn,
      ShardId: shard.ShardId,
      ShardIteratorType: lastSequence ? 'AFTER_SEQUENCE_NUMBER' : 'TRIM_HORIZON',
      SequenceNumber: lastSequence,
    });
    return ShardIterator;
  }
}

/** Undoes the SDK's decoding: Lambda passes times as seconds and bytes as base64. */
function forLambda(
  { userIdentity: who, ...record }: _Record,
  eventSourceARN: string,
): DynamoDBRecord {
  const userIdentity = who && { type: who.Type, principalId: who.PrincipalId };
  const json = JSON.stringify(
    { ...record, userIdentity, eventSourceARN },
    function (this: Record<string, unknown>, name, value: unknown) {
      const decoded = this[name];
      if (decoded instanceof Date) return decoded.getTime() / 1000;
      return decoded instanceof Uint8Array ? Buffer.from(decoded).toString('base64') : value;
    },
  );
  return JSON.parse(json) as DynamoDBRecord;
}
