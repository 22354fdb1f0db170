import type { Database } from './database.ts';
import { parse, runLater, runNow, type ActionName } from './dynalite.ts';
import { storageOn } from './storage.ts';
import { describeStream, getRecords, getShardIterator, listStreams } from './stream-reads.ts';
import * as tables from './tables.ts';
import { describeTimeToLive, updateTimeToLive } from './time-to-live.ts';
import { transactGet, transactWrite } from './transactions.ts';
import { ServiceError, type Input } from './wire.ts';
import { write, type WriteKind } from './writes.ts';

type Operation = (database: Database, input: Input) => object | Promise<object>;

const unchanged =
  (name: ActionName, run: typeof runNow | typeof runLater = runNow): Operation =>
  (database, input) =>
    run(name, storageOn(database), parse(name, input));

const conditional =
  (kind: WriteKind): Operation =>
  (database, input) =>
    write(database, kind, input);

const SERVICES: Readonly<Record<string, Readonly<Record<string, Operation>>>> = {
  DynamoDB_20120810: {
    GetItem: unchanged('GetItem'),
    BatchGetItem: unchanged('BatchGetItem'),
    BatchWriteItem: unchanged('BatchWriteItem'),
    Query: unchanged('Query', runLater),
    Scan: unchanged('Scan', runLater),
    PutItem: conditional('PutItem'),
    UpdateItem: conditional('UpdateItem'),
    DeleteItem: conditional('DeleteItem'),
    TransactGetItems: transactGet,
    TransactWriteItems: transactWrite,
    CreateTable: tables.createTable,
    DescribeTable: tables.describeTable,
    ListTables: tables.listTables,
    UpdateTable: tables.updateTable,
    DeleteTable: tables.deleteTable,
    TagResource: tables.tagResource,
    UntagResource: tables.untagResource,
    ListTagsOfResource: tables.listTags,
    DescribeTimeToLive: describeTimeToLive,
    UpdateTimeToLive: updateTimeToLive,
  },
  DynamoDBStreams_20120810: {
    ListStreams: listStreams,
    DescribeStream: describeStream,
    GetShardIterator: getShardIterator,
    GetRecords: getRecords,
  },
};

const BY_TARGET = new Map<string, Operation>(
  Object.entries(SERVICES).flatMap(([service, operations]) =>
    Object.entries(operations).map(
      ([name, operation]) => [`${service}.${name}`, operation] as const,
    ),
  ),
);

/** Carries out the operation that an `X-Amz-Target` header names, as one step of the database. */
export function perform(
  database: Database,
  target: string,
  input: Input,
): object | Promise<object> {
  const operation = BY_TARGET.get(target);
  if (!operation) {
    throw new ServiceError('UnknownOperationException', `The embedded store has no ${target}`);
  }
  return database.atomically(() => operation(database, input));
}
