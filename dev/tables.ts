// The control plane. Every change takes effect at once.
import type { Database, Space } from './database.ts';
import { OPTIONS, parse, runNow, type Callback } from './dynalite.ts';
import { findTable, indexOf, itemsOf, tablesOf } from './storage.ts';
import { REGION, switchStream } from './streams.ts';
import { timeToLiveOf } from './time-to-live.ts';
import { invalid, notFound, ServiceError, structure, structures, text } from './wire.ts';
import type { Input, StreamSpecification, TableDescription } from './wire.ts';

const tagsOf = (database: Database, table: string): Space<string> =>
  database.space(`tags/${table}`);

/** dynalite checks and describes the new table, but keeps it nowhere. */
const NOWHERE = {
  options: OPTIONS,
  tableDb: {
    awsRegion: REGION,
    awsAccountId: '000000000000',
    lock: (_name: string, run: (release: (done: Callback) => Callback) => void) =>
      run((done) => done),
    get: (_name: string, done: Callback) => done(),
    put: (_name: string, _table: unknown, done: Callback) => done(),
  },
};

export function createTable(database: Database, input: Input): object {
  const request = parse('CreateTable', input);
  if (tablesOf(database).get(request.TableName)) {
    throw new ServiceError('ResourceInUseException', `Table already exists: ${request.TableName}`);
  }
  const reply = runNow('CreateTable', NOWHERE, request) as { TableDescription: TableDescription };
  const described = structuredClone(reply.TableDescription);
  let table: TableDescription = {
    ...described,
    TableStatus: 'ACTIVE',
    GlobalSecondaryIndexes: described.GlobalSecondaryIndexes?.map((index) => ({
      ...index,
      IndexStatus: 'ACTIVE',
    })),
    DeletionProtectionEnabled: input.DeletionProtectionEnabled === true,
  };
  const stream = streamSpecification(input);
  if (stream?.StreamEnabled) table = switchStream(database, table, stream);
  tablesOf(database).set(table.TableName, table);
  if (input.Tags !== undefined) tagResource(database, { ...input, ResourceArn: table.TableArn });
  return { TableDescription: table };
}

export function describeTable(database: Database, input: Input): object {
  return { Table: findTable(database, text(input, 'TableName')) };
}

export function listTables(database: Database): object {
  return { TableNames: Array.from(tablesOf(database).entries(), ([name]) => name) };
}

export function updateTable(database: Database, input: Input): object {
  const { TableName: _, StreamSpecification: __, DeletionProtectionEnabled, ...others } = input;
  if (Object.keys(others).length > 0) {
    throw invalid(`The embedded store cannot update ${Object.keys(others).join(', ')}`);
  }
  const before = findTable(database, text(input, 'TableName'));
  const stream = streamSpecification(input);
  let table = stream ? switchStream(database, before, stream) : before;
  if (DeletionProtectionEnabled === !table.DeletionProtectionEnabled) {
    table = { ...table, DeletionProtectionEnabled };
  }
  if (table === before) throw invalid('The update would change nothing');
  tablesOf(database).set(table.TableName, table);
  return { TableDescription: table };
}

export function deleteTable(database: Database, input: Input): object {
  const name = text(input, 'TableName');
  const table = findTable(database, name);
  if (table.DeletionProtectionEnabled) throw invalid(`Table ${name} is protected against deletion`);
  if (table.StreamSpecification) switchStream(database, table, { StreamEnabled: false });
  const indexes = [...(table.GlobalSecondaryIndexes ?? []), ...(table.LocalSecondaryIndexes ?? [])];
  for (const { IndexName } of indexes) indexOf(database, name, IndexName).clear();
  itemsOf(database, name).clear();
  tagsOf(database, name).clear();
  timeToLiveOf(database).set(name, undefined);
  tablesOf(database).set(name, undefined);
  return { TableDescription: { ...table, TableStatus: 'DELETING' } };
}

export function tagResource(database: Database, input: Input): object {
  const tags = tagsOfResource(database, input);
  for (const tag of structures(input, 'Tags')) {
    tags.set(text(tag, 'Key'), tag.Value === '' ? '' : text(tag, 'Value'));
  }
  return {};
}

export function untagResource(database: Database, input: Input): object {
  const tags = tagsOfResource(database, input);
  if (!Array.isArray(input.TagKeys)) throw invalid('TagKeys must be a list');
  for (const key of input.TagKeys) tags.set(String(key), undefined);
  return {};
}

export function listTags(database: Database, input: Input): object {
  const tags = tagsOfResource(database, input).entries();
  return { Tags: Array.from(tags, ([Key, Value]) => ({ Key, Value })) };
}

function tagsOfResource(database: Database, input: Input): Space<string> {
  const arn = text(input, 'ResourceArn');
  const name = arn.slice(arn.lastIndexOf('/') + 1);
  if (tablesOf(database).get(name)?.TableArn !== arn) throw notFound(`${arn} not found`);
  return tagsOf(database, name);
}

function streamSpecification(input: Input): StreamSpecification | undefined {
  if (input.StreamSpecification === undefined) return undefined;
  const wanted = structure(input, 'StreamSpecification');
  return wanted.StreamEnabled === true
    ? { StreamEnabled: true, StreamViewType: text(wanted, 'StreamViewType') }
    : { StreamEnabled: false };
}
