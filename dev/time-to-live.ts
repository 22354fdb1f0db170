import type { Database, Space } from './database.ts';
import { runNow } from './dynalite.ts';
import { findTable, itemsOf, storageOn } from './storage.ts';
import { keyOf } from './streams.ts';
import { invalid, structure, text, type Input, type WireItem } from './wire.ts';

/** DynamoDB leaves alone an item whose expiry lies further back than this. */
const MAX_AGE_MS = 5 * 365 * 86_400_000;

const TTL_SERVICE = { Type: 'Service', PrincipalId: 'dynamodb.amazonaws.com' };

/** The expiry attribute of each table that has one. */
export const timeToLiveOf = (database: Database): Space<string> => database.space('time-to-live');

export function describeTimeToLive(database: Database, input: Input): object {
  const { TableName } = findTable(database, text(input, 'TableName'));
  const AttributeName = timeToLiveOf(database).get(TableName);
  const TimeToLiveStatus = AttributeName ? 'ENABLED' : 'DISABLED';
  return { TimeToLiveDescription: { TimeToLiveStatus, AttributeName } };
}

export function updateTimeToLive(database: Database, input: Input): object {
  const { TableName } = findTable(database, text(input, 'TableName'));
  const wanted = structure(input, 'TimeToLiveSpecification');
  const AttributeName = text(wanted, 'AttributeName');
  const Enabled = wanted.Enabled === true;
  if (Enabled === (timeToLiveOf(database).get(TableName) !== undefined)) {
    throw invalid(`TimeToLive is already ${Enabled ? 'enabled' : 'disabled'}`);
  }
  timeToLiveOf(database).set(TableName, Enabled ? AttributeName : undefined);
  return { TimeToLiveSpecification: { AttributeName, Enabled } };
}

export function deleteExpired(database: Database, nowMs: number): void {
  const storage = storageOn(database, TTL_SERVICE);
  for (const [TableName, attribute] of timeToLiveOf(database).entries()) {
    const table = findTable(database, TableName);
    const expired: WireItem[] = [];
    for (const [, item] of itemsOf(database, TableName).entries()) {
      const ageMs = nowMs - Number(item[attribute]?.N) * 1000;
      if (ageMs > 0 && ageMs < MAX_AGE_MS) expired.push(keyOf(table, item));
    }
    for (const Key of expired) runNow('DeleteItem', storage, { TableName, Key });
  }
}
