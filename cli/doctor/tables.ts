import type { DynamoDB, TableDescription } from '@aws-sdk/client-dynamodb';
import {
  tableNames,
  TIME_TO_LIVE,
  UNFINISHED_INDEX,
  whyUnusable,
  type TableRole,
} from '../../store/tables.ts';
import { fail, failedCall, ok, skip, warn, type Verdict } from './findings.ts';

/** `table` is there when the table can be read as one of ours. */
export async function checkTable(
  dynamo: DynamoDB,
  store: string,
  role: TableRole,
): Promise<{ verdict: Verdict; table?: TableDescription }> {
  const TableName = tableNames(store)[role];
  let table: TableDescription;
  try {
    table = (await dynamo.describeTable({ TableName })).Table ?? {};
  } catch (error) {
    if ((error as Error).name !== 'ResourceNotFoundException') {
      return { verdict: failedCall('dynamodb:DescribeTable', TableName, error) };
    }
    const create = `"tallylock apply -f FILE --store ${store}", or kubectl apply, creates it`;
    return { verdict: fail(`${TableName} does not exist`, `check the region; ${create}`) };
  }

  const unusable = whyUnusable(table);
  if (unusable) {
    return {
      verdict: fail(`${TableName} cannot be used: ${unusable}`, 'choose another store name'),
    };
  }
  if (table.TableStatus !== 'ACTIVE' && table.TableStatus !== 'UPDATING') {
    const fix = 'if that does not pass in a minute, look at the table and its encryption key';
    return { verdict: fail(`${TableName} is ${table.TableStatus}`, fix) };
  }
  const indexed = table.GlobalSecondaryIndexes?.some((one) => one.IndexName === UNFINISHED_INDEX);
  if (role === 'counters' && !indexed) {
    const detail = `${TableName} lacks the index "${UNFINISHED_INDEX}", which the sweep reads`;
    return { verdict: fail(detail, 'add it, on the string keys upk and usk'), table };
  }
  return { verdict: await checkTimeToLive(dynamo, TableName), table };
}

async function checkTimeToLive(dynamo: DynamoDB, TableName: string): Promise<Verdict> {
  const { AttributeName: wanted } = TIME_TO_LIVE;
  try {
    const { TimeToLiveDescription: ttl } = await dynamo.describeTimeToLive({ TableName });
    if (!ttl?.TimeToLiveStatus?.startsWith('ENABL')) {
      const detail = `${TableName} has TTL off, so idle items are never deleted`;
      return warn(detail, `turn TTL on, with the attribute "${wanted}"`);
    }
    if (ttl.AttributeName === wanted) return ok(`${TableName} is active, with TTL on`);
    const detail = `${TableName} has TTL on the attribute "${ttl.AttributeName}"`;
    return fail(detail, `move TTL to the attribute "${wanted}"`);
  } catch (error) {
    return failedCall('dynamodb:DescribeTimeToLive', TableName, error);
  }
}

export function checkStream(table: TableDescription | undefined): {
  verdict: Verdict;
  arn?: string;
} {
  if (!table) return { verdict: skip('needs the counters table') };
  const { StreamEnabled, StreamViewType } = table.StreamSpecification ?? {};
  const fix = 'give the table a stream with NEW_AND_OLD_IMAGES';
  if (!StreamEnabled) return { verdict: fail(`${table.TableName} has no stream`, fix) };
  if (StreamViewType !== 'NEW_AND_OLD_IMAGES') {
    return { verdict: fail(`the stream of ${table.TableName} has ${StreamViewType}`, fix) };
  }
  return { verdict: ok(`${table.LatestStreamArn} is on`), arn: table.LatestStreamArn };
}
