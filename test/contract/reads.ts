import { expect, test } from '@jest/globals';

import { remove, set } from '../../core/clauses.ts';
import type { Item, Page } from '../../core/table.ts';
import { UNFINISHED_INDEX } from '../../store/tables.ts';
import { eventually } from '../rig/eventually.ts';
import { freshKey, wireKey, type Subject } from './subject.ts';

async function pagesOf(read: (after: Item | undefined) => Promise<Page>): Promise<Page[]> {
  const pages = [await read(undefined)];
  while (pages.at(-1)?.next) pages.push(await read(pages.at(-1)?.next));
  return pages;
}

const itemsIn = (pages: Page[]) => pages.flatMap(({ items }) => items);

export function readCases(subject: Subject): void {
  const table = () => subject.store.counters;
  const putAll = (items: (Item & { pk: string; sk: string })[]) =>
    Promise.all(items.map((item) => table().write({ op: 'put', key: item, item })));

  test('getMany answers in order, past 100 keys, with gaps and repeats', async () => {
    const { pk } = freshKey();
    const keys = Array.from({ length: 130 }, (_, i) => ({ pk, sk: `${i % 125}` }));
    const present = ({ sk }: { sk: string }) => Number(sk) % 20 === 0;
    await putAll(keys.filter(present));
    expect(await table().getMany(keys)).toEqual(
      keys.map((key) => (present(key) ? key : undefined)),
    );
  });

  test('a query gives one partition in the order of its UTF-8 bytes, page by page', async () => {
    const { pk } = freshKey();
    const sorted = ['10', '9', 'B', 'a', 'a/', 'a/b', 'ab', 'é', '\uffee', '😀'];
    await putAll([...sorted.toReversed().map((sk) => ({ pk, sk })), { pk: `${pk}/`, sk: 'a' }]);
    const pages = await pagesOf((after) => table().query({ pk, limit: 4, after }));
    expect(pages.map(({ items }) => items.length)).toEqual([4, 4, 2]);
    expect(itemsIn(pages).map(({ sk }) => sk)).toEqual(sorted);

    const prefixed = await pagesOf((after) =>
      table().query({ pk, skPrefix: 'a/', limit: 1, after }),
    );
    expect(itemsIn(prefixed).map(({ sk }) => sk)).toEqual(['a/', 'a/b']);
  });

  test('what a batch wrote is read by a transaction, and by a query backwards', async () => {
    const { pk } = freshKey();
    const TableName = table().name;
    const [a, b, none] = ['a', 'b', 'c'].map((sk) => wireKey({ pk, sk }));
    const puts = [a, b].map((Item) => ({ PutRequest: { Item } }));
    await subject.dynamo.batchWriteItem({ RequestItems: { [TableName]: puts } });
    const { Responses = [] } = await subject.dynamo.transactGetItems({
      TransactItems: [b, none, a].map((Key) => ({ Get: { TableName, Key } })),
    });
    expect(Responses.map(({ Item }) => Item)).toEqual([b, undefined, a]);
    const { Items } = await subject.dynamo.query({
      TableName,
      KeyConditionExpression: 'pk = :pk',
      ExpressionAttributeValues: { ':pk': { S: pk } },
      ScanIndexForward: false,
      ConsistentRead: true,
    });
    expect(Items).toEqual([b, a]);
  });

  test('paging goes on from an item that has been deleted', async () => {
    const { pk } = freshKey();
    await putAll(['a', 'b'].map((sk) => ({ pk, sk })));
    const { next } = await table().query({ pk, limit: 1 });
    await table().write({ op: 'delete', key: { pk, sk: 'a' } });
    expect((await table().query({ pk, after: next })).items).toEqual([{ pk, sk: 'b' }]);
  });

  test('a page ends at about a megabyte', async () => {
    const { pk } = freshKey();
    const items = ['a', 'b', 'c', 'd', 'e'].map((sk) => ({ pk, sk, padding: 'x'.repeat(300_000) }));
    await putAll(items);
    const pages = await pagesOf((after) => table().query({ pk, after }));
    expect(pages[0]?.items.length).toBeLessThan(5);
    expect(itemsIn(pages).map(({ sk }) => sk)).toEqual(items.map(({ sk }) => sk));
    await Promise.all(items.map((key) => table().write({ op: 'delete', key })));
  });

  test('a scan finds each item with the prefix once, across pages that may be empty', async () => {
    const { pk: pkPrefix } = freshKey();
    const items = ['a', 'b', 'c'].flatMap((end) =>
      ['1', '2'].map((sk) => ({ pk: pkPrefix + end, sk })),
    );
    await putAll([...items, freshKey(), freshKey()]);
    const pages = await pagesOf((after) => table().scan({ pkPrefix, limit: 3, after }));
    expect(itemsIn(pages)).toHaveLength(items.length);
    expect(itemsIn(pages)).toEqual(expect.arrayContaining(items));
  });

  test('the sparse index holds the keys of just the items that have both its attributes', async () => {
    const { pk, pk: upk } = freshKey();
    const [a, b, c] = [
      { pk, sk: 'a', upk, usk: '2' },
      { pk, sk: 'b', upk, usk: '1' },
      { pk, sk: 'c', upk, usk: '3' },
    ];
    const indexed = async () =>
      itemsIn(
        await pagesOf((after) =>
          table().query({ index: UNFINISHED_INDEX, pk: upk, limit: 2, after }),
        ),
      );
    await putAll([{ ...a, other: 1 }, b, c, { pk, sk: 'd', upk }]);
    await eventually(async () => expect(await indexed()).toEqual([b, a, c]));

    await table().write({ op: 'update', key: a, changes: [set('usk', '0')] });
    await table().transact([
      { op: 'update', key: b, changes: [remove('upk'), remove('usk')] },
      { op: 'delete', key: c },
    ]);
    await eventually(async () => expect(await indexed()).toEqual([{ ...a, usk: '0' }]));
  });

  test('the Date headers of replies bound the time', async () => {
    await subject.store.syncClock();
    const before = Date.now();
    const { earliest, latest } = subject.store.storeClock.now();
    // A remote store's clock is not quite this machine's.
    expect(earliest).toBeLessThan(Date.now() + 1000);
    expect(latest).toBeGreaterThan(before - 1000);
  });
}
