// V8's flags are no stable interface, so this shows that they still do what they are set for.
import { expect, test } from '@jest/globals';
import { ROOT, startNode } from '../rig/processes.ts';

const LOAD = `
  import { setImmediate } from 'node:timers/promises';
  import { getHeapSpaceStatistics } from 'node:v8';
  import { growHeapUnderLoad, keepHeapSmall } from '${ROOT}sidecar/heap.ts';

  async function youngMbAfterLoad() {
    const kept = [];
    for (let turn = 0; turn < 600; turn++) {
      kept[turn % 100] = Array.from({ length: 4000 }, (_, n) => ({ n }));
      await setImmediate();
    }
    const young = getHeapSpaceStatistics().find((space) => space.space_name === 'new_space');
    return young.space_size / 2 ** 20;
  }
  keepHeapSmall();
  const before = await youngMbAfterLoad();
  growHeapUnderLoad();
  console.log(JSON.stringify({ before, after: await youngMbAfterLoad() }));
`;

test('the young generation stays small at first, and then grows to its bound', async () => {
  const { stdout, stderr } = await startNode(['--input-type=module', '--eval', LOAD]).exited;
  expect(stderr).toBe('');
  const { before, after } = JSON.parse(stdout);
  expect(before).toBeLessThanOrEqual(8);
  expect(after).toBeGreaterThan(8);
  // The bound is 16, and V8 now and then takes one more step.
  expect(after).toBeLessThanOrEqual(32);
});
