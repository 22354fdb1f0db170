import type { _Record } from '@aws-sdk/client-dynamodb-streams';
import { unmarshall } from '@aws-sdk/util-dynamodb';
import { expect, test } from '@jest/globals';

import { add, exists, missing, set } from '../../core/clauses.ts';
import type { ItemKey } from '../../core/table.ts';
import { eventually } from '../rig/eventually.ts';
import { freshKey, type Subject } from './subject.ts';

type Located = _Record & { readonly StreamArn?: string; readonly ShardId?: string };

function summary({ eventName, dynamodb }: _Record) {
  const n = (image?: Parameters<typeof unmarshall>[0]) => image && unmarshall(image).n;
  return [eventName, n(dynamodb?.OldImage), n(dynamodb?.NewImage)];
}

/** Where a store is known to depart from DynamoDB. The case is then expected to fail. */
export interface Departures {
  readonly streamsUnchangedItems?: boolean;
}

export function streamCases(subject: Subject, departures: Departures): void {
  const table = () => subject.store.counters;

  async function readOn(iterator: string | undefined): Promise<_Record[]> {
    const records = [];
    // An empty page does not prove that nothing follows.
    for (let ShardIterator = iterator, empty = 0; ShardIterator && empty < 3;) {
      const { Records = [], NextShardIterator } = await subject.streams.getRecords({
        ShardIterator,
      });
      records.push(...Records);
      empty = Records.length > 0 ? 0 : empty + 1;
      ShardIterator = NextShardIterator;
    }
    return records;
  }

  /** The records of one item, once its deletion is among them. */
  const historyOf = (key: ItemKey) =>
    eventually(async () => {
      const { Table } = await subject.dynamo.describeTable({ TableName: table().name });
      const StreamArn = Table?.LatestStreamArn;
      const { StreamDescription } = await subject.streams.describeStream({ StreamArn });
      const history: Located[] = [];
      for (const { ShardId } of StreamDescription?.Shards ?? []) {
        const { ShardIterator } = await subject.streams.getShardIterator({
          StreamArn,
          ShardId,
          ShardIteratorType: 'TRIM_HORIZON',
        });
        for (const record of await readOn(ShardIterator)) {
          if (record.dynamodb?.Keys?.pk?.S === key.pk)
            history.push({ ...record, StreamArn, ShardId });
        }
      }
      expect(history.at(-1)?.eventName).toBe('REMOVE');
      return history;
    });

  async function lifeOf(key: ItemKey): Promise<Located[]> {
    await table().write({ op: 'put', key, item: { n: 1 } });
    await table().transact([{ op: 'update', key, changes: [add('n', 1)] }]);
    await table().write({ op: 'delete', key });
    return historyOf(key);
  }

  test("an item's changes come in order, with both images and its key", async () => {
    const key = freshKey();
    const history = await lifeOf(key);
    expect(history.map(summary)).toEqual([
      ['INSERT', undefined, 1],
      ['MODIFY', 1, 2],
      ['REMOVE', 2, undefined],
    ]);
    expect(history.map(({ dynamodb }) => unmarshall(dynamodb?.Keys ?? {}))).toEqual([
      key,
      key,
      key,
    ]);
    const [a, b, c] = history.map(({ dynamodb }) => BigInt(dynamodb?.SequenceNumber ?? '')) as [
      bigint,
      bigint,
      bigint,
    ];
    expect([a < b, b < c]).toEqual([true, true]);
  });

  test('a write that is refused, cancelled or only checked emits nothing', async () => {
    const key = freshKey();
    await table().write({ op: 'delete', key });
    await table().write({ op: 'put', key, item: { n: 1 } });
    await table().write({ op: 'put', key, item: { n: 2 }, when: missing('pk') });
    await table().transact([{ op: 'check', key, when: exists('pk') }]);
    await table().transact([
      { op: 'put', key, item: { n: 3 } },
      { op: 'check', key: freshKey(), when: exists('pk') },
    ]);
    await table().write({ op: 'delete', key });
    expect((await historyOf(key)).map(({ eventName }) => eventName)).toEqual(['INSERT', 'REMOVE']);
  });

  const testUnchanged = departures.streamsUnchangedItems ? test.failing : test;
  testUnchanged('a write that changes nothing emits nothing', async () => {
    const key = freshKey();
    await table().write({ op: 'put', key, item: { n: 1, map: { a: 1, b: 2 } } });
    await table().write({ op: 'update', key, changes: [set('n', 1)] });
    await table().write({ op: 'put', key, item: { map: { b: 2, a: 1 }, n: 1 } });
    await table().write({ op: 'delete', key });
    expect((await historyOf(key)).map(({ eventName }) => eventName)).toEqual(['INSERT', 'REMOVE']);
  });

  test.each([
    ['AT_SEQUENCE_NUMBER', ['MODIFY', 'REMOVE']],
    ['AFTER_SEQUENCE_NUMBER', ['REMOVE']],
  ] as const)('records can be read back %s', async (ShardIteratorType, expected) => {
    const [, { StreamArn, ShardId, dynamodb } = {}] = await lifeOf(freshKey());
    const SequenceNumber = dynamodb?.SequenceNumber;
    const { ShardIterator } = await subject.streams.getShardIterator({
      StreamArn,
      ShardId,
      ShardIteratorType,
      SequenceNumber,
    });
    expect((await readOn(ShardIterator)).map(({ eventName }) => eventName)).toEqual(expected);
  });

  test('a stream that does not exist is not found', async () => {
    const { Table } = await subject.dynamo.describeTable({ TableName: table().name });
    const StreamArn = `${Table?.TableArn}-none/stream/2020-01-01T00:00:00.000`;
    await expect(subject.streams.describeStream({ StreamArn })).rejects.toMatchObject({
      name: 'ResourceNotFoundException',
    });
  });
}
