import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { DynamoDB } from '@aws-sdk/client-dynamodb';
import { afterAll, beforeAll, expect, test } from '@jest/globals';
import { startTallylock, type TestTallylock } from '../../cli/testing/index.ts';
import { LockLostError, Tallylock } from '../../client/index.ts';
import { eventually } from '../rig/eventually.ts';
import { ROOT, startNode } from '../rig/processes.ts';
import { manifest } from '../rig/stack.ts';
import { aborted, failure } from './fixture.ts';

const folder = mkdtempSync(join(tmpdir(), 'tallylock-testing-'));
let testing: TestTallylock;

beforeAll(async () => {
  writeFileSync(join(folder, 'jobs.yaml'), manifest('Lock', 'jobs', { minInterval: '1h' }));
  testing = await startTallylock({
    files: [`${ROOT}examples/manifests/orders.yaml`, pathToFileURL(folder)],
    manifests: [
      manifest('Counter', 'tickets', { type: 'Sequence' }),
      { kind: 'Counter', metadata: { name: 'seats' }, spec: { limit: 1 } },
    ],
  });
});

afterAll(async () => {
  await testing.stop();
  rmSync(folder, { recursive: true });
});

const inspect = (httpUrl: string) =>
  fetch(`${httpUrl}/tallylock.v1.LockService/Inspect`, {
    method: 'POST',
    headers: { 'content-type': 'application/json' },
    body: JSON.stringify({ lock: 'orders', key: 'k' }),
  });

test('a loss reaches every holder, and the next owner is told', async () => {
  const { client } = testing;
  const readers = await Promise.all(
    [1, 2].map(() => client.lock('orders', 'k', { mode: 'shared' })),
  );
  await testing.lose('orders', 'k');
  await Promise.all(readers.map(({ signal }) => aborted(signal)));

  const call = client.withLock('orders', 'k', async ({ grants }) => {
    expect(grants[0].unclean).toMatchObject({ reason: 'revoked' });
    await testing.lose('orders', 'k');
  });
  const error = await failure(call);
  expect(error).toBeInstanceOf(LockLostError);
  expect(error.cause).toBeUndefined();
  expect((await failure(testing.lose('orders', 'k'))).message).toBe(
    'nobody holds key "k" of Lock "orders"',
  );
});

test('a reset forgets holds, values, pauses and counts, and keeps every address', async () => {
  using app = new Tallylock({ address: testing.address });
  const dynamo = new DynamoDB(testing.aws);
  for (let round = 0; round < 3; round++) {
    expect(await app.locks.revoke({ owner: 'sent once' })).toEqual([]);
    const attached = await app.lock('orders', 'attached', { waitMs: 0 });
    await app.locks.acquire('orders', 'timed', { waitMs: 0, ttlMs: 600_000 });
    await app.withLock('jobs', 'hourly', (hold) => hold.setValue(`${hold.value}`), { waitMs: 0 });
    expect(await app.locks.inspect('jobs', 'hourly')).toMatchObject({ value: 'undefined' });
    await app.withQuota('seats', 'team', `user-${round}`, () => {});
    expect(await app.counters.next('tickets', 'desk')).toBe(1);
    await dynamo.transactWriteItems({ TransactItems: await attached.guard() });
    expect((await inspect(testing.httpUrl)).status).toBe(200);
    await app.locks.watch('orders', 'watched').next();

    await Promise.all([testing.reset(), round === 0 && testing.reset()]);
    expect(attached.loss).toMatchObject({ reason: 'disconnected' });
  }
  dynamo.destroy();
});

test('two share nothing, and one that is stopped says so', async () => {
  const other = await startTallylock({ manifests: manifest('Lock', 'orders') });
  await using _here = await testing.client.lock('orders', 'both');
  expect(await other.client.tryLock('orders', 'both')).toBeDefined();
  await other.stop();
  await other.stop();
  await expect(inspect(other.httpUrl)).rejects.toThrow('fetch failed');
  await expect(other.reset()).rejects.toThrow('has been stopped');
});

test.concurrent('tests that forget to stop it end, and it ends with them', async () => {
  const code = `
    const { startTallylock } = await import(${JSON.stringify(`${ROOT}cli/testing/index.ts`)});
    const testing = await startTallylock({ manifests: { kind: 'Lock', metadata: { name: 'a' } } });
    await testing.client.withLock('a', 'k', () => console.log(testing.httpUrl));`;
  const exit = await startNode(['--input-type=module', '-e', code]).exited;
  expect(exit).toMatchObject({ code: 0, stderr: '' });
  await eventually(() => expect(inspect(exit.stdout.trim())).rejects.toThrow('fetch failed'));
});

test.concurrent.each([
  [undefined, 'the options argument of startTallylock is undefined'],
  [{}, 'found no Lock or Counter'],
  [{ manifests: 'locks.yaml' }, 'a path belongs in files'],
  [{ files: 'missing.yaml' }, 'cannot read missing.yaml'],
  [{ manifests: manifest('Lock', 'a', { ttl: 'soon' }) }, /manifests\[0\].*ttl/s],
  [{ files: 'a.yaml', logLevel: 'loud' }, 'logLevel is "loud"'],
])('%j is refused with its cause', async (options, message) => {
  await expect(startTallylock(options)).rejects.toThrow(message);
});
