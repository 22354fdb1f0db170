// The database, in the shape in which dynalite's actions expect their storage.
import { Stream } from 'node:stream';

import type { Database, Range, Space } from './database.ts';
import { OPTIONS, type Callback } from './dynalite.ts';
import { recordChange, type Identity } from './streams.ts';
import { itemBytes, valueBytes } from './values.ts';
import { invalid, notFound, type TableDescription, type WireItem } from './wire.ts';

export const tablesOf = (database: Database): Space<TableDescription> => database.space('tables');

export const itemsOf = (database: Database, table: string): Space<WireItem> =>
  database.space(`items/${table}`);

export const indexOf = (database: Database, table: string, index: string): Space<WireItem> =>
  database.space(`index/${table}/${index}`);

export function findTable(database: Database, name: string): TableDescription {
  const table = tablesOf(database).get(name);
  if (!table) throw notFound(`Table: ${name} not found`);
  return table;
}

/** `identity` marks the stream records of the writes made through this storage. */
export function storageOn(database: Database, identity?: Identity): object {
  return {
    options: OPTIONS,
    getTable: (name: string, done: Callback) => done(null, findTable(database, name)),
    getIndexDb: (_kind: string, table: string, index: string) =>
      levelLike(indexOf(database, table, index)),
    getItemDb: (name: string) =>
      levelLike(itemsOf(database, name), (before, after) => {
        const table = findTable(database, name);
        if (after) checkSizes(table, after);
        recordChange(database, table, { before, after, identity });
      }),
  };
}

type OnChange = (before: WireItem | undefined, after: WireItem | undefined) => void;

function levelLike(space: Space<WireItem>, onChange?: OnChange): object {
  const put = (key: string, item: WireItem | undefined, done: Callback): void => {
    onChange?.(space.get(key), item);
    space.set(key, item);
    done();
  };
  return {
    lock: (_key: string, run: (release: (done: Callback) => Callback) => void) =>
      run((done) => done),
    get: (key: string, done: Callback) => done(null, space.get(key)),
    put,
    del: (key: string, done: Callback) => put(key, undefined, done),
    createValueStream: (range: Range) => streamOf(space, range),
  };
}

/** Emits in one go, so that a page is a snapshot, and only until dynalite has enough for one. */
function streamOf(space: Space<WireItem>, range: Range): Stream {
  let enough = false;
  const stream = Object.assign(new Stream(), { destroy: () => (enough = true) });
  queueMicrotask(() => {
    try {
      for (const [, item] of space.entries(range)) {
        stream.emit('data', item);
        if (enough) return;
      }
      stream.emit('end');
    } catch (error) {
      stream.emit('error', error);
    }
  });
  return stream;
}

const MAX_KEY_BYTES: Readonly<Record<string, number>> = { HASH: 2048, RANGE: 1024 };

function checkSizes(table: TableDescription, item: WireItem): void {
  if (itemBytes(item) > OPTIONS.maxItemSize) {
    throw invalid('Item size has exceeded the maximum allowed size');
  }
  const keyed = [table, ...(table.GlobalSecondaryIndexes ?? [])];
  for (const { AttributeName, KeyType } of keyed.flatMap(({ KeySchema }) => KeySchema)) {
    const value = item[AttributeName];
    const limit = MAX_KEY_BYTES[KeyType] ?? 0;
    if (value && (valueBytes(value) === 0 || valueBytes(value) > limit)) {
      throw invalid(`Key attribute ${AttributeName} must have between 1 and ${limit} bytes`);
    }
  }
}
