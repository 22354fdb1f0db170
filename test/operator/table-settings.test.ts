// Replies as DynamoDB words them. It refuses an update that changes nothing, which no emulator does.
import { expect, test } from '@jest/globals';
import type { TableDescription } from '@aws-sdk/client-dynamodb';
import { parseSpec } from '../../core/manifests/resource.ts';
import { nextUpdate, wantedTable } from '../../operator/aws/table-settings.ts';
import { tableShape } from '../../store/tables.ts';

const KEY = 'arn:aws:kms:eu-west-1:111122223333:key/abc';
const units = (ReadCapacityUnits: number, WriteCapacityUnits: number) => ({
  ReadCapacityUnits,
  WriteCapacityUnits,
});
const index = (IndexName: string, capacity = units(0, 0)) => ({
  IndexName,
  ProvisionedThroughput: { NumberOfDecreasesToday: 0, ...capacity },
});
const ON_DEMAND: TableDescription = {
  BillingModeSummary: { BillingMode: 'PAY_PER_REQUEST' },
  ProvisionedThroughput: units(0, 0),
  StreamSpecification: { StreamViewType: 'NEW_AND_OLD_IMAGES', StreamEnabled: true },
  GlobalSecondaryIndexes: [index('theirs'), index('unfinished')],
};
const PROVISIONED: TableDescription = {
  BillingModeSummary: undefined,
  ProvisionedThroughput: units(5, 7),
  GlobalSecondaryIndexes: [index('theirs', units(1, 1)), index('unfinished', units(5, 7))],
};
const ENCRYPTED: TableDescription = { SSEDescription: { Status: 'ENABLED', KMSMasterKeyArn: KEY } };
const provisioned = { billing: { mode: 'Provisioned', readUnits: 5, writeUnits: 7 } };
const resize = (IndexName: string) => ({
  Update: { IndexName, ProvisionedThroughput: units(5, 7) },
});

test.each<[string, object, TableDescription, object | undefined]>([
  ['as wanted, on demand', {}, {}, undefined],
  ['as wanted, provisioned', provisioned, PROVISIONED, undefined],
  ['as wanted, encrypted', { encryptionKeyArn: KEY }, ENCRYPTED, undefined],
  ['provisioned by hand', {}, PROVISIONED, { BillingMode: 'PAY_PER_REQUEST' }],
  [
    'to be provisioned, with every index',
    provisioned,
    {},
    {
      BillingMode: 'PROVISIONED',
      ProvisionedThroughput: units(5, 7),
      GlobalSecondaryIndexUpdates: [resize('theirs'), resize('unfinished')],
    },
  ],
  [
    'wrong only in the capacity of its index',
    provisioned,
    { ...PROVISIONED, GlobalSecondaryIndexes: [index('unfinished', units(5, 1))] },
    { GlobalSecondaryIndexUpdates: [resize('unfinished')] },
  ],
  [
    'without its key',
    { encryptionKeyArn: KEY },
    {},
    { SSESpecification: { Enabled: true, SSEType: 'KMS', KMSMasterKeyId: KEY } },
  ],
  ['with a key no longer wanted', {}, ENCRYPTED, { SSESpecification: { Enabled: false } }],
  [
    'streaming only keys, and more besides',
    { encryptionKeyArn: KEY },
    { StreamSpecification: { StreamEnabled: true, StreamViewType: 'KEYS_ONLY' } },
    { StreamSpecification: { StreamEnabled: false } },
  ],
])('the next update of a table that is %s', (_, spec, table, update) => {
  const wanted = wantedTable(tableShape('shop', 'counters'), parseSpec('Store', spec));
  expect(nextUpdate(wanted, { ...ON_DEMAND, ...table })).toEqual(update);
});
