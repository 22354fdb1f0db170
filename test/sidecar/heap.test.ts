// V8's flags are no stable interface, so this shows that they still do what they are set for.
import { expect, test } from '@jest/globals';
import { ROOT, startNode } from '../rig/processes.ts';

const LOAD = `
  import { setImmediate } from 'node:timers/promises';
  import { growHeapUnderLoad, keepHeapSmall, youngCapacity } from '${ROOT}sidecar/heap.ts';

  async function youngMbAfterLoad() {
    const kept = [];
    const capacities = [];
    for (let turn = 0; turn < 600; turn++) {
      kept[turn % 100] = Array.from({ length: 4000 }, (_, n) => ({ n }));
      await setImmediate();
      capacities.push(youngCapacity());
    }
    // While V8 marks the old generation, it lets the young one run over for a moment.
    return Math.round(Math.min(...capacities.slice(-200)) / 2 ** 20);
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
  expect(before).toBeLessThanOrEqual(4);
  expect(after).toBe(8);
});
