// Lists a quota's keys from the index, and reads their counts. No entry is read.
import { readMany } from '../../batch-read.ts';
import type { CounterDefinition } from '../../definitions/types.ts';
import type { CounterPorts, KeyUsage, ListKeysRequest, ListKeysResult } from '../api.ts';
import { assignmentOf, countKeys, decodeCounts, shownCounts } from '../items/counts.ts';
import { keyIndexPks } from '../items/key-index.ts';
import { bestEffortKey, DUE_INDEX } from '../items/layout.ts';
import { encodeToken, readPaging, readSlice } from '../items/pages.ts';
import { placeAsked } from '../periods/place.ts';
import { termsOf } from './key-limit.ts';

export async function listKeys(
  ports: CounterPorts,
  definition: CounterDefinition,
  request: ListKeysRequest,
): Promise<ListKeysResult> {
  const { pageSize, after } = readPaging(request);
  const { counter } = placeAsked(ports, definition, '', request.at);
  // A key that SetLimit knows belongs to every period, used or not.
  const queries = [...new Set([counter, definition.name])].flatMap((name) =>
    keyIndexPks(name).map((pk) => ({
      index: DUE_INDEX,
      pk,
      after: after
        ? { ...bestEffortKey({ counter: name, key: after }), upk: pk, usk: after }
        : undefined,
    })),
  );
  const { items, isLast } = await readSlice(ports, queries, 'usk', pageSize);
  const found = [...new Set(items.map(({ usk }) => String(usk)))];
  const keys = found.slice(0, pageSize);
  const more = !isLast || found.length > pageSize;
  return {
    keys: await readUsage(ports, definition, counter, keys),
    nextPageToken: more ? encodeToken(keys.at(-1) ?? after) : '',
  };
}

async function readUsage(
  { runtime, table }: CounterPorts,
  definition: CounterDefinition,
  counter: string,
  keys: readonly string[],
): Promise<KeyUsage[]> {
  if (keys.length === 0) return [];
  const wanted = keys.flatMap((key) => countKeys({ counter, key }));
  const items = await readMany(runtime, table, wanted);
  const each = wanted.length / keys.length;
  return keys.map((key, at) => {
    const counts = decodeCounts(items.slice(at * each, (at + 1) * each));
    return {
      key,
      used: shownCounts(counts).used,
      ...termsOf(definition, key, assignmentOf(counts)),
    };
  });
}
