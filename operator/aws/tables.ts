import type { CreateTableInput, TableDescription, Tag } from '@aws-sdk/client-dynamodb';
import { TIME_TO_LIVE } from '../../store/tables.ts';
import { tagChanges, type TagPlan, type Tags } from '../ownership.ts';
import { provisioning, stalled } from '../verdict.ts';
import { tolerating, type Aws } from './clients.ts';
import { nextUpdate } from './table-settings.ts';

export interface FoundTable {
  readonly name: string;
  readonly description: TableDescription;
  readonly tags: Tags;
}

/** Nothing when there is no such table. One that is coming or going cannot show its tags yet. */
export async function findTable(
  { dynamo, newborn }: Aws,
  name: string,
): Promise<FoundTable | undefined> {
  const reply = await dynamo
    .describeTable({ TableName: name })
    .catch(tolerating('ResourceNotFoundException'));
  const description = reply?.Table;
  if (!description) return undefined;
  const status = description.TableStatus;
  if (status === 'CREATING' || status === 'DELETING') {
    throw provisioning(`table ${name} is ${status}`);
  }
  const tags = new Map<string, string>();
  let NextToken: string | undefined;
  do {
    const page = await dynamo
      .listTagsOfResource({ ResourceArn: description.TableArn, NextToken })
      .catch(tolerating('ResourceNotFoundException'));
    if (!page) throw provisioning(`table ${name} is being created or deleted`);
    for (const { Key = '', Value = '' } of page.Tags ?? []) tags.set(Key, Value);
    NextToken = page.NextToken;
  } while (NextToken);
  // Tags lag behind a create, and without them our own table would pass for a stranger's.
  if (tags.size > 0) newborn.delete(name);
  else if (newborn.has(name)) throw provisioning(`table ${name} does not show its tags yet`);
  return { name, description, tags };
}

/** Says whether this call made it. The tags go along, so no crash leaves a table without an owner. */
export async function createTable(
  aws: Aws,
  wanted: CreateTableInput,
  plan: TagPlan,
): Promise<boolean> {
  const created = await aws.dynamo
    .createTable({ ...wanted, Tags: tagList(tagChanges(plan, new Map()).set) })
    // DescribeTable can miss a table that was just created. The next look judges whose it is.
    .catch(tolerating('ResourceInUseException'));
  if (created && wanted.TableName) aws.newborn.add(wanted.TableName);
  return created !== undefined;
}

export async function tagTable(
  { dynamo }: Aws,
  table: FoundTable,
  plan: TagPlan,
): Promise<FoundTable> {
  const ResourceArn = table.description.TableArn;
  const { set, remove } = tagChanges(plan, table.tags);
  if (remove.length > 0) await dynamo.untagResource({ ResourceArn, TagKeys: remove });
  if (set.size > 0) await dynamo.tagResource({ ResourceArn, Tags: tagList(set) });
  const kept = [...table.tags].filter(([key]) => !remove.includes(key));
  return { ...table, tags: new Map([...kept, ...set]) };
}

/** Starts the next change that the table needs, and throws until it needs none. */
export async function updateTable(
  { dynamo }: Aws,
  { name, description }: FoundTable,
  wanted: CreateTableInput,
): Promise<void> {
  const busy =
    description.TableStatus === 'UPDATING' ||
    description.SSEDescription?.Status === 'UPDATING' ||
    description.GlobalSecondaryIndexes?.some(({ IndexStatus }) => IndexStatus !== 'ACTIVE');
  if (!busy) {
    const update = nextUpdate(wanted, description);
    if (!update) return;
    await dynamo.updateTable({ TableName: name, ...update });
  }
  throw provisioning(`table ${name} is UPDATING`);
}

export async function ensureTimeToLive({ dynamo }: Aws, TableName: string): Promise<void> {
  const { TimeToLiveDescription: now } = await dynamo.describeTimeToLive({ TableName });
  if (now?.TimeToLiveStatus === 'DISABLING') {
    throw provisioning(`the TTL of table ${TableName} is DISABLING, and will be enabled again`);
  }
  if (now?.TimeToLiveStatus !== 'ENABLED' && now?.TimeToLiveStatus !== 'ENABLING') {
    await dynamo.updateTimeToLive({ TableName, TimeToLiveSpecification: TIME_TO_LIVE });
  } else if (now.AttributeName !== TIME_TO_LIVE.AttributeName) {
    throw stalled(
      'Unusable',
      `the TTL of table ${TableName} reads the attribute ${now.AttributeName}; turn it off, so ` +
        `that it can be set to ${TIME_TO_LIVE.AttributeName}`,
    );
  }
}

/** Turning it off discards the backups for good, so that takes an explicit `false`. */
export async function ensureRecovery(
  aws: Aws,
  TableName: string,
  wanted: boolean | undefined,
): Promise<void> {
  if (wanted === undefined) return;
  const reply = await aws.dynamo.describeContinuousBackups({ TableName });
  const now = reply.ContinuousBackupsDescription?.PointInTimeRecoveryDescription;
  if ((now?.PointInTimeRecoveryStatus === 'ENABLED') === wanted) return;
  await aws.dynamo.updateContinuousBackups({
    TableName,
    PointInTimeRecoverySpecification: { PointInTimeRecoveryEnabled: wanted },
  });
}

function tagList(tags: Tags): Tag[] {
  return [...tags].map(([Key, Value]) => ({ Key, Value }));
}
