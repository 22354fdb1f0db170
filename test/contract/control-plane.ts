import { expect, test } from '@jest/globals';

import { ensureTables } from '../../store/ensure-tables.ts';
import { tableShape, TIME_TO_LIVE, UNFINISHED_INDEX } from '../../store/tables.ts';
import { eventually } from '../rig/eventually.ts';
import { CONTROL_PLANE_MS, freshKey, type Subject } from './subject.ts';

export function controlPlaneCases(subject: Subject): void {
  const described = async (TableName: string) =>
    (await subject.dynamo.describeTable({ TableName })).Table;
  const active = (name: string) =>
    eventually(async () => (await described(name))?.TableStatus === 'ACTIVE', {
      timeoutMs: CONTROL_PLANE_MS / 2,
      intervalMs: 200,
    });

  test('a table is described as it was created', async () => {
    const {
      KeySchema,
      StreamSpecification,
      TableName = '',
    } = tableShape(subject.store.name, 'counters');
    expect(await described(TableName)).toMatchObject({
      KeySchema,
      StreamSpecification,
      BillingModeSummary: { BillingMode: 'PAY_PER_REQUEST' },
      GlobalSecondaryIndexes: [
        { IndexName: UNFINISHED_INDEX, Projection: { ProjectionType: 'KEYS_ONLY' } },
      ],
      LatestStreamArn: expect.stringContaining(`:table/${TableName}/stream/`),
    });
    expect((await described(subject.store.locks.name))?.LatestStreamArn).toBeUndefined();
  });

  test('a second creation is refused, so ensuring the tables again makes none', async () => {
    const { name } = subject.store;
    await expect(subject.dynamo.createTable(tableShape(name, 'locks'))).rejects.toMatchObject({
      name: 'ResourceInUseException',
    });
    expect(await ensureTables({ name, aws: subject.aws })).toEqual([]);
  });

  test('time to live is reported, and an item that has expired can still be read', async () => {
    const table = subject.store.locks;
    const { TimeToLiveDescription } = await subject.dynamo.describeTimeToLive({
      TableName: table.name,
    });
    expect(TimeToLiveDescription).toEqual({
      AttributeName: TIME_TO_LIVE.AttributeName,
      TimeToLiveStatus: expect.stringMatching(/^ENABL/),
    });
    const item = { ...freshKey(), [TIME_TO_LIVE.AttributeName]: Math.floor(Date.now() / 1000) - 1 };
    await table.write({ op: 'put', key: item, item });
    expect(await table.get(item)).toEqual(item);
  });

  test(
    'tags given at creation can be read and changed',
    async () => {
      const shape = tableShape(`${subject.store.name}-tagged`, 'locks');
      const { TableName = '' } = shape;
      const tag = (Key: string, Value: string) => ({ Key, Value });
      const created = await subject.dynamo.createTable({
        ...shape,
        Tags: [tag('a', '1'), tag('b', '2')],
      });
      const ResourceArn = created.TableDescription?.TableArn;
      const expectTags = (...expected: object[]) =>
        eventually(async () => {
          const { Tags = [] } = await subject.dynamo.listTagsOfResource({ ResourceArn });
          expect(Tags.sort((x, y) => `${x.Key}`.localeCompare(`${y.Key}`))).toEqual(expected);
        });
      try {
        await active(TableName);
        await expectTags(tag('a', '1'), tag('b', '2'));
        await subject.dynamo.tagResource({ ResourceArn, Tags: [tag('b', ''), tag('c', '3')] });
        await expectTags(tag('a', '1'), tag('b', ''), tag('c', '3'));
        await subject.dynamo.untagResource({ ResourceArn, TagKeys: ['a'] });
        await expectTags(tag('b', ''), tag('c', '3'));
      } finally {
        await eventually(() => subject.dynamo.deleteTable({ TableName }));
      }
      await eventually(() =>
        expect(described(TableName)).rejects.toMatchObject({ name: 'ResourceNotFoundException' }),
      );
    },
    CONTROL_PLANE_MS,
  );

  test(
    'turning a stream off and on gives it a new ARN',
    async () => {
      const { TableName = '', StreamSpecification: on } = tableShape(
        subject.store.name,
        'counters',
      );
      const before = (await described(TableName))?.LatestStreamArn;
      for (const StreamSpecification of [{ StreamEnabled: false }, on]) {
        await subject.dynamo.updateTable({ TableName, StreamSpecification });
        await active(TableName);
      }
      const after = (await described(TableName))?.LatestStreamArn;
      expect(after).toContain('/stream/');
      expect(after).not.toBe(before);
    },
    CONTROL_PLANE_MS,
  );
}
