import { expect, test } from '@jest/globals';
import { sleep } from '../../core/runtime.ts';
import { jittered } from '../../operator/pacing.ts';
import { WorkQueue, type Next } from '../../operator/work-queue.ts';
import { pass, virtualRuntime } from './virtual-time.ts';

function start(work: (key: string, nth: number) => Next, tookMs = (_key: string) => 0) {
  const runtime = virtualRuntime();
  const stop = new AbortController();
  const times: Record<string, number[]> = {};
  const origin = runtime.clock.now();
  const queue = new WorkQueue({
    runtime,
    name: 'test',
    concurrency: 4,
    maxRetryMs: 2_000,
    signal: stop.signal,
    onFinished: () => {},
    async work(key) {
      const nth = (times[key] ??= []).push(Math.round(runtime.clock.now() - origin));
      if (tookMs(key)) await sleep(runtime.clock, tookMs(key));
      return work(key, nth);
    },
  });
  return { queue, times, stop };
}

test('additions during a pass make exactly one more', async () => {
  const { queue, times } = start(
    () => 'done',
    () => 100,
  );
  queue.add('a');
  queue.add('a');
  await pass(50);
  queue.add('a');
  queue.add('a');
  await pass(1_000);
  expect(times).toEqual({ a: [0, 100] });
});

test('failures back off up to the cap, and a success starts afresh', async () => {
  const { queue, times } = start((_, nth) => {
    if (nth === 6) return { afterMs: 10_000 };
    if (nth % 2) throw new Error('broken');
    return nth === 8 ? 'done' : 'retry';
  });
  queue.add('a');
  await pass(60_000);
  const gaps = times.a!.slice(1).map((at, n) => at - times.a![n]!);
  expect(gaps).toEqual([250, 500, 1_000, 2_000, 2_000, 10_000, 250]);
});

test('a change cuts a wait short, and leaves one timer', async () => {
  const { queue, times } = start(() => ({ afterMs: 1_000 }));
  queue.add('a');
  await pass(300);
  queue.add('a');
  await pass(2_100);
  expect(times.a).toEqual([0, 300, 1_300, 2_300]);
});

test('keys that keep hanging leave workers for a healthy one', async () => {
  const { queue, times } = start(
    (key) => (key === 'healthy' ? 'done' : 'retry'),
    (key) => (key === 'healthy' ? 0 : 10_000),
  );
  for (let n = 0; n < 8; n++) queue.add(`hung-${n}`);
  await pass(45_000);
  queue.add('healthy');
  await pass(1);
  expect(times.healthy).toEqual([45_000]);
  await pass(60_000);
  for (let n = 0; n < 8; n++) expect(times[`hung-${n}`]!.length).toBeGreaterThan(2);
});

test('nothing starts after the end', async () => {
  const { queue, times, stop } = start(() => 'retry');
  queue.add('a');
  await pass(1);
  stop.abort();
  queue.add('b');
  await pass(10_000);
  expect(times).toEqual({ a: [0] });
});

test('a resync is spread over a fifth of its period either way', () => {
  const runtime = virtualRuntime();
  const at = (fraction: number) =>
    jittered({ ...runtime, random: { ...runtime.random, fraction: () => fraction } }, 1_000);
  expect([0, 1].map(at).map(Math.round)).toEqual([800, 1_200]);
});
