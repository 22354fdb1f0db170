// Counters through real sidecar processes and real gRPC.
import { mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, beforeAll, expect, test } from '@jest/globals';
import { sweep } from '../../core/counters/recovery/sweep.ts';
import type { StreamRunner } from '../../dev/stream-runner.ts';
import { AddStatus, ConfirmStatus } from '../../proto/gen/tallylock/v1/counter_pb.ts';
import { nodeRuntime, SILENT } from '../../store/node-runtime.ts';
import { eventually } from '../rig/eventually.ts';
import { DYNAMODB_RULES } from '../rig/fault-proxy.ts';
import { runCli } from '../rig/processes.ts';
import { manifest, startStackOn, type Sidecar, type Stack } from '../rig/stack.ts';
import { startStoreProcess } from '../rig/store-process.ts';
import { BEST_EFFORT, ENTRY, times } from './setting.ts';

let dataDir: string;
let stack: Stack;
let stream: StreamRunner;
let sidecars: Sidecar[];

beforeAll(async () => {
  // Inside Jest the store is too slow to answer a burst by the sidecars' deadline on a busy machine.
  dataDir = await mkdtemp(join(tmpdir(), 'tallylock-counters-'));
  stack = await startStackOn(await startStoreProcess(dataDir), {
    manifests: [
      manifest('Counter', 'hybrid', { limit: 50, overrides: { crash: 10 } }),
      manifest('Counter', 'strict', { limit: 50, overrides: { crash: 10 }, enforcement: 'Strict' }),
      manifest('Counter', 'files'),
      manifest('Counter', 'views', { type: 'Tally' }),
      manifest('Counter', 'tickets', { type: 'Sequence' }),
    ],
    proxy: { rules: DYNAMODB_RULES, latencyMs: 5 },
  });
  stream = await stack.startStream({ batchSize: 1000 });
  sidecars = await Promise.all(times(4, () => stack.startSidecar()));
  // Cold processes need twice the processor time for their first burst.
  for (const key of ['warm', 'warmer']) await burst('files', key, 24);
}, 120_000);

afterAll(async () => {
  await stack.close();
  await rm(dataDir, { recursive: true });
});

const sidecar = (n = 0) => sidecars[n % sidecars.length]!.counters;

async function burst(counter: string, key: string, adds: number, width = 4) {
  const calls = times(adds, (n) => sidecar(n % width).add({ counter, key, id: `id-${n}` }));
  return (await Promise.all(calls)).filter(({ status }) => status === AddStatus.ADMITTED).length;
}

test.each([
  ['hybrid', 'running'],
  ['hybrid', 'stopped'],
  ['strict', 'running'],
])('%s: 200 adds on four sidecars admit exactly 50, with the stream %s', async (counter, key) => {
  if (key === 'stopped') await stream.pause();
  expect(await burst(counter, key, 200)).toBe(50);
  stream.resume();
  await stream.drained();
  const counts = { used: 50n, bestEffort: 50n, eventual: 50n, limit: 50n };
  expect(await sidecar().get({ counter, key })).toMatchObject(counts);
  expect((await sidecar().list({ counter, key })).entries).toHaveLength(50);
});

test('the calls of every type cross the wire whole', async () => {
  const entry = { counter: 'files', key: 'wire', id: 'a' };
  const amount = 2n ** 62n + 1n;
  const added = await sidecar(0).add({ ...entry, amount, ttl: { seconds: 600n } });
  expect([added.used, added.limit]).toEqual([amount, undefined]);
  const [listed] = (await sidecar(1).list(entry)).entries;
  expect(Number(listed?.lapsesIn?.seconds)).toBeGreaterThan(500);
  expect(await sidecar(2).confirm(entry)).toMatchObject({ status: ConfirmStatus.CONFIRMED });
  expect(await sidecar(3).remove({ ...entry, reservationOnly: true })).toMatchObject({
    removed: false,
  });
  expect(await sidecar(3).remove(entry)).toMatchObject({ removed: true });
  expect(await sidecar(2).confirm(entry)).toMatchObject({ status: ConfirmStatus.LAPSED });
  await expect(sidecar().add({ ...entry, amount: 0n })).rejects.toThrow(
    'INVALID_ARGUMENT: amount is 0',
  );

  await sidecar().increment({ counter: 'views', key: 'wire', amount: -(2n ** 53n) - 1n });
  const shown = await runCli([
    'counters',
    'get',
    'views',
    'wire',
    '--address',
    sidecars[1]!.address,
  ]);
  expect(shown.stdout).toMatch(/views +wire +-9007199254740993 /);
  const block = await sidecar().next({ counter: 'tickets', key: 'wire', count: 10n });
  expect(block).toMatchObject({ first: 1n, last: 10n });
});

test('concurrent calls on a hot key share their writes to the count', async () => {
  // While one write is held, the rest queue up, however slow the machine is.
  async function writesFor(calls: () => Promise<unknown>, pk: RegExp, arrived: () => unknown) {
    stack.proxy.resetCounts();
    const held = stack.proxy.inject({ kind: 'delay', on: { write: true, pk }, wait: 1_000 });
    const done = calls();
    await eventually(arrived);
    await held.clear();
    await done;
    return stack.proxy.count({ write: true, pk });
  }
  const entryWrites = () => stack.proxy.requests({ write: true, pk: ENTRY });
  const written = () => entryWrites().filter(({ status }) => status === 200).length >= 64;
  expect(await writesFor(() => burst('files', 'hot', 64, 1), BEST_EFFORT, written)).toBeLessThan(
    10,
  );

  const hot = { counter: 'views', key: 'hot' };
  let behind: Promise<unknown>;
  const increments = () => {
    const calls = times(64, () => sidecar().increment(hot));
    behind = sidecar().get(hot);
    return Promise.all(calls);
  };
  expect(await writesFor(increments, /^tally#/, () => behind)).toBeLessThan(7);
  expect(await sidecar().get(hot)).toMatchObject({ used: 64n });
});

test('with sidecars killed in mid-call, the bounds hold and the counts agree within a minute', async () => {
  const [survivor, , ...doomed] = sidecars as [Sidecar, Sidecar, Sidecar, Sidecar];
  const keys = ['hybrid', 'strict'].map((counter) => ({ counter, key: 'crash' }));
  for (const of of keys) await survivor.counters.add({ ...of, id: 'old' });

  // One dies with its writes applied and unanswered, the other with its writes still on the way.
  const faults = (['delay-reply', 'delay'] as const).map((kind, n) =>
    stack.proxy.inject({ kind, on: { caller: doomed[n]!.name, write: true, pk: BEST_EFFORT } }),
  );
  const interrupted = Promise.allSettled(
    keys.flatMap((of) => [
      ...times(6, (n) => doomed[n % 2]!.counters.add({ ...of, id: `cut-${n}` })),
      doomed[0]!.counters.remove({ ...of, id: 'old' }),
    ]),
  );
  await eventually(() => faults.every(({ hits }) => hits.length >= 2));
  await Promise.all(doomed.map((victim) => victim.stop('SIGKILL')));
  await interrupted;
  for (const { counter, key } of keys) await burst(counter, key, 20, 2);
  await stack.proxy.clearFaults();

  const { counters: table, storeClock } = stack.direct;
  const [hybrid, strict] = await eventually(
    async () => {
      await sweep({ runtime: nodeRuntime(SILENT), table, storeClock });
      const totals = [];
      for (const of of keys) {
        const total = BigInt((await survivor.counters.list(of)).entries.length);
        expect(await survivor.counters.get(of)).toMatchObject({
          bestEffort: total,
          eventual: total,
        });
        totals.push(total);
      }
      return totals;
    },
    { timeoutMs: 60_000, intervalMs: 500 },
  );
  expect(strict).toBe(10n);
  expect(hybrid).toBeGreaterThanOrEqual(9n);
  expect(hybrid).toBeLessThanOrEqual(10n + 7n);
}, 120_000);
