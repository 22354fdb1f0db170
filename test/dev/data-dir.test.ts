import { mkdtemp, readdir, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';

import { afterEach, beforeEach, expect, test } from '@jest/globals';

import { add } from '../../core/clauses.ts';
import { startEmbeddedStore } from '../../dev/embedded-store.ts';
import { eventually } from '../rig/eventually.ts';
import { startStoreProcess } from '../rig/store-process.ts';
import { openStore } from './open-store.ts';

let dataDir: string;
const opened: { close(): unknown }[] = [];

async function closedLater<T extends { close(): unknown }>(opening: Promise<T>): Promise<T> {
  const part = await opening;
  opened.unshift(part);
  return part;
}

beforeEach(async () => {
  dataDir = await mkdtemp(join(tmpdir(), 'tallylock-data-'));
});

afterEach(async () => {
  for (const part of opened.splice(0)) await part.close();
  await rm(dataDir, { recursive: true });
});

test('items, indexes, streams, expiry settings and tokens outlive a restart', async () => {
  const key = { pk: 'a', sk: 'a' };
  const gone = { pk: 'a', sk: 'gone' };
  const raise = [{ op: 'update', key, changes: [add('n', 1)] }] as const;
  const expires = Math.floor(Date.now() / 1000) + 3600;
  const first = await closedLater(startEmbeddedStore({ port: 0, dataDir }));
  const before = await closedLater(openStore(first.endpoint));
  await before.table.write({ op: 'put', key, item: { upk: 'u', usk: 'u', expires } });
  await before.table.write({ op: 'put', key: gone, item: {} });
  await before.table.write({ op: 'delete', key: gone });
  await before.table.transact(raise, 'token');
  const records = await before.records();
  await first.close();

  const second = await closedLater(startEmbeddedStore({ port: 0, dataDir }));
  const after = await closedLater(openStore(second.endpoint));
  await after.table.transact(raise, 'token');
  expect((await after.table.query(key)).items).toEqual([
    { ...key, upk: 'u', usk: 'u', expires, n: 1 },
  ]);
  expect((await after.table.query({ pk: 'u', index: 'unfinished' })).items).toHaveLength(1);
  expect(after.shard).toEqual(before.shard);

  second.expire((expires + 1) * 1000);
  expect(await after.records()).toEqual([
    ...records,
    expect.objectContaining({ eventName: 'REMOVE' }),
  ]);
});

test('a kill loses no acknowledged transaction and leaves none half applied', async () => {
  const server = await closedLater(startStoreProcess(dataDir));
  const store = await closedLater(openStore(server.endpoint));
  const keys = Array.from({ length: 20 }, (_, i) => ({ pk: `${i}`, sk: 'a' }));
  const raiseAll = keys.map((key) => ({ op: 'update', key, changes: [add('n', 1)] }) as const);
  let acknowledged = 0;

  for (let round = 1; round <= 3; round++) {
    const goal = acknowledged + 15;
    let killed = false;
    const writers = Array.from({ length: 6 }, async () => {
      while (!killed)
        await store.table.transact(raiseAll).then(
          () => acknowledged++,
          () => {},
        );
    });
    await eventually(() => acknowledged >= goal, { intervalMs: 1 }).finally(() => (killed = true));
    await server.restart();
    await Promise.all(writers);

    const counts = (await store.table.getMany(keys)).map((item) => item?.n as number);
    const [applied = 0] = counts;
    expect(counts).toEqual(keys.map(() => applied));
    expect(applied).toBeGreaterThanOrEqual(acknowledged);
    expect((await store.records()).length).toBe(applied * keys.length);
    acknowledged = applied;
  }
});

test('a directory in use by another process is refused, and is free once that is killed', async () => {
  const other = await closedLater(startStoreProcess(dataDir));
  await expect(startEmbeddedStore({ port: 0, dataDir })).rejects.toThrow(
    `data directory "${dataDir}" is in use by another tallylock dev`,
  );
  await other.close();
  await expect(closedLater(startEmbeddedStore({ port: 0, dataDir }))).resolves.toBeDefined();
});

test('a failure to listen leaves the directory free', async () => {
  const { port } = await closedLater(startEmbeddedStore({ port: 0 }));
  await expect(startEmbeddedStore({ port, dataDir })).rejects.toThrow('cannot listen');
  await expect(closedLater(startEmbeddedStore({ port: 0, dataDir }))).resolves.toBeDefined();
});

test("a file in place of the directory is refused, and the user's files are left alone", async () => {
  await writeFile(join(dataDir, '000001.log'), 'mine');
  await expect(
    startEmbeddedStore({ port: 0, dataDir: join(dataDir, '000001.log') }),
  ).rejects.toThrow(/data directory ".*000001.log" cannot be used: ENOTDIR/);
  await closedLater(startEmbeddedStore({ port: 0, dataDir }));
  expect(await readdir(dataDir)).toEqual(['000001.log', 'store']);
});
