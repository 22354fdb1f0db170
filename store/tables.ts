// The names and shapes of a store's two tables.
import type {
  CreateTableInput,
  KeySchemaElement,
  TableDescription,
} from '@aws-sdk/client-dynamodb';
import { quote } from '../core/errors.ts';
import { EXPIRES } from '../core/format.ts';
import { invalid } from '../core/input.ts';
import { STORE_NAME, STORE_NAME_RULE } from '../core/manifests/names.ts';

export type TableRole = 'locks' | 'counters';

export const TABLE_ROLES: readonly TableRole[] = ['locks', 'counters'];

/** The counters table's sparse index of entries that still need work. */
export const UNFINISHED_INDEX = 'unfinished';

export const TIME_TO_LIVE = { Enabled: true, AttributeName: EXPIRES };

export function tableNames(store: string): Record<TableRole, string> {
  if (!STORE_NAME.test(store)) throw invalid(`store name ${quote(store)} ${STORE_NAME_RULE}`);
  return { locks: `${store}-locks`, counters: `${store}-counters` };
}

/** The partition and sort key of a table, or of its index. */
export function keyNames(index?: string): [string, string] {
  return index === UNFINISHED_INDEX ? ['upk', 'usk'] : ['pk', 'sk'];
}

/** What Tallylock needs of a table. Billing, encryption and tags are the owner's to change. */
export function tableShape(store: string, role: TableRole): CreateTableInput {
  const attributes = role === 'locks' ? keyNames() : [...keyNames(), ...keyNames(UNFINISHED_INDEX)];
  const shape: CreateTableInput = {
    TableName: tableNames(store)[role],
    BillingMode: 'PAY_PER_REQUEST',
    KeySchema: keySchema(),
    AttributeDefinitions: attributes.map((name) => ({ AttributeName: name, AttributeType: 'S' })),
  };
  if (role === 'locks') return shape;
  return {
    ...shape,
    StreamSpecification: { StreamEnabled: true, StreamViewType: 'NEW_AND_OLD_IMAGES' },
    GlobalSecondaryIndexes: [
      {
        IndexName: UNFINISHED_INDEX,
        KeySchema: keySchema(UNFINISHED_INDEX),
        Projection: { ProjectionType: 'KEYS_ONLY' },
      },
    ],
  };
}

/** Why no update could make this table part of a store, if that is so. */
export function whyUnusable(table: TableDescription): string | undefined {
  if (table.Replicas?.length) {
    return (
      'it is a global table, where each region checks conditions on its own and the last ' +
      'writer wins, so two regions could grant the same lock'
    );
  }
  const fits = keySchema().every(
    ({ AttributeName: name, KeyType: type }) =>
      table.KeySchema?.some((key) => key.AttributeName === name && key.KeyType === type) &&
      table.AttributeDefinitions?.some((a) => a.AttributeName === name && a.AttributeType === 'S'),
  );
  return fits ? undefined : 'its keys are not the strings pk and sk';
}

function keySchema(index?: string): KeySchemaElement[] {
  const [partition, sort] = keyNames(index);
  return [
    { AttributeName: partition, KeyType: 'HASH' },
    { AttributeName: sort, KeyType: 'RANGE' },
  ];
}
