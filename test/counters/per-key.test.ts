import { expect, test } from '@jest/globals';
import { PerKey } from '../../core/counters/writing/per-key.ts';
import { nodeRuntime, SILENT } from '../../store/node-runtime.ts';
import { eventually } from '../rig/eventually.ts';

const { clock } = nodeRuntime(SILENT);

test('overlapping calls share a state, which goes with the last of them, failed or not', async () => {
  const states = new PerKey(clock, () => ({ busy: false }));
  const of = { counter: 'projects', key: 'acme' };
  const use = () => states.use(of, async (state) => state);
  const [first, second] = await Promise.all([use(), use()]);
  expect(first).toBe(second);
  await expect(states.use(of, () => Promise.reject(new Error('failed')))).rejects.toThrow('failed');
  expect(await use()).not.toBe(first);
});

test('a busy state outlasts its calls, but only for a moment', async () => {
  const states = new PerKey(clock, () => ({ busy: true }));
  const use = () => states.use({ counter: 'projects', key: 'acme' }, async (state) => state);
  const first = await use();
  expect(await use()).toBe(first);
  await eventually(async () => (await use()) !== first, { intervalMs: 400 });
});
