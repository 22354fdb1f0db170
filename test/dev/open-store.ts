import { DynamoDB } from '@aws-sdk/client-dynamodb';
import { DynamoDBStreams } from '@aws-sdk/client-dynamodb-streams';

import { connectStore } from '../../store/connect.ts';
import { ensureTables } from '../../store/ensure-tables.ts';
import { nodeRuntime, SILENT } from '../../store/node-runtime.ts';
import { awsSettings } from '../rig/aws.ts';

/** Clients of one store's counters table, which has a stream, an index and a time to live. */
export async function openStore(endpoint: string, name = 'dev') {
  const aws = awsSettings(endpoint);
  await ensureTables({ name, aws });
  const store = connectStore({ name, aws, runtime: nodeRuntime(SILENT), deadlineMs: 30_000 });
  const dynamo = new DynamoDB({ ...aws, maxAttempts: 1 });
  const streams = new DynamoDBStreams(aws);
  const TableName = store.counters.name;
  const StreamArn = (await dynamo.describeTable({ TableName })).Table?.LatestStreamArn;
  const ShardId = (await streams.describeStream({ StreamArn })).StreamDescription?.Shards?.[0]
    ?.ShardId;
  return {
    aws,
    table: store.counters,
    dynamo,
    streams,
    shard: { StreamArn, ShardId },
    async records() {
      const all = [];
      let { ShardIterator } = await streams.getShardIterator({
        StreamArn,
        ShardId,
        ShardIteratorType: 'TRIM_HORIZON',
      });
      for (;;) {
        const { Records = [], NextShardIterator } = await streams.getRecords({ ShardIterator });
        all.push(...Records);
        if (Records.length === 0 || !NextShardIterator) return all;
        ShardIterator = NextShardIterator;
      }
    },
    close() {
      store.close();
      dynamo.destroy();
      streams.destroy();
    },
  };
}

export type OpenStore = Awaited<ReturnType<typeof openStore>>;
