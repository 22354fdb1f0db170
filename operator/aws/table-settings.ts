// What a table should be like, and the next step from what it is like. Replies are compared field
// by field, because AWS reorders lists and adds defaults.
import type {
  CreateTableInput,
  ProvisionedThroughput,
  TableDescription,
  UpdateTableInput,
} from '@aws-sdk/client-dynamodb';
import type { StoreSpec } from '../../core/manifests/schema.ts';

export type TableUpdate = Omit<UpdateTableInput, 'TableName'>;

export function wantedTable(shape: CreateTableInput, spec: StoreSpec): CreateTableInput {
  const { mode, readUnits, writeUnits } = spec.billing;
  const throughput =
    mode === 'Provisioned'
      ? { ReadCapacityUnits: readUnits, WriteCapacityUnits: writeUnits }
      : undefined;
  return {
    ...shape,
    BillingMode: throughput ? 'PROVISIONED' : 'PAY_PER_REQUEST',
    ProvisionedThroughput: throughput,
    GlobalSecondaryIndexes: shape.GlobalSecondaryIndexes?.map((index) => ({
      ...index,
      ProvisionedThroughput: throughput,
    })),
    SSESpecification: spec.encryptionKeyArn
      ? { Enabled: true, SSEType: 'KMS', KMSMasterKeyId: spec.encryptionKeyArn }
      : undefined,
  };
}

/** DynamoDB takes one kind of change at a time. The ones that counters depend on come first. */
export function nextUpdate(
  wanted: CreateTableInput,
  table: TableDescription,
): TableUpdate | undefined {
  return (
    streamUpdate(wanted, table) ??
    billingUpdate(wanted, table) ??
    indexUpdate(wanted, table) ??
    encryptionUpdate(wanted, table)
  );
}

function streamUpdate(wanted: CreateTableInput, table: TableDescription): TableUpdate | undefined {
  const { StreamSpecification } = wanted;
  if (!StreamSpecification) return undefined;
  if (!table.StreamSpecification?.StreamEnabled) return { StreamSpecification };
  if (table.StreamSpecification.StreamViewType === StreamSpecification.StreamViewType) {
    return undefined;
  }
  // A stream's view cannot change, so this one has to go first.
  return { StreamSpecification: { StreamEnabled: false } };
}

function billingUpdate(wanted: CreateTableInput, table: TableDescription): TableUpdate | undefined {
  const { BillingMode, ProvisionedThroughput: throughput } = wanted;
  // A table that has always been provisioned has no summary.
  const switching = (table.BillingModeSummary?.BillingMode ?? 'PROVISIONED') !== BillingMode;
  if (!throughput) return switching ? { BillingMode } : undefined;

  const differs = (now: Partial<ProvisionedThroughput> | undefined): boolean =>
    switching ||
    now?.ReadCapacityUnits !== throughput.ReadCapacityUnits ||
    now?.WriteCapacityUnits !== throughput.WriteCapacityUnits;
  const ours = wanted.GlobalSecondaryIndexes?.map((index) => index.IndexName) ?? [];
  const indexes = (table.GlobalSecondaryIndexes ?? [])
    .filter((it) => (switching || ours.includes(it.IndexName)) && differs(it.ProvisionedThroughput))
    .map(({ IndexName }) => ({ Update: { IndexName, ProvisionedThroughput: throughput } }));
  const update: TableUpdate = {
    ...(switching && { BillingMode }),
    ...(differs(table.ProvisionedThroughput) && { ProvisionedThroughput: throughput }),
    ...(indexes.length > 0 && { GlobalSecondaryIndexUpdates: indexes }),
  };
  return Object.keys(update).length > 0 ? update : undefined;
}

function indexUpdate(wanted: CreateTableInput, table: TableDescription): TableUpdate | undefined {
  const missing = wanted.GlobalSecondaryIndexes?.find(
    ({ IndexName }) => !table.GlobalSecondaryIndexes?.some((it) => it.IndexName === IndexName),
  );
  if (!missing) return undefined;
  const { AttributeDefinitions } = wanted;
  return { AttributeDefinitions, GlobalSecondaryIndexUpdates: [{ Create: missing }] };
}

function encryptionUpdate(
  { SSESpecification }: CreateTableInput,
  { SSEDescription: now }: TableDescription,
): TableUpdate | undefined {
  const key = now?.Status === 'DISABLED' ? undefined : now?.KMSMasterKeyArn;
  if (key === SSESpecification?.KMSMasterKeyId) return undefined;
  return { SSESpecification: SSESpecification ?? { Enabled: false } };
}
