import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, beforeAll, describe, expect, test } from '@jest/globals';
import { ownerHeaders, Tallylock } from '../../client/index.ts';
import { ROOT, startProcess } from '../rig/processes.ts';
import { manifest, startStack, type Sidecar, type Stack } from '../rig/stack.ts';
import { toolPath } from '../rig/tools.ts';

const scratch = mkdtempSync(join(tmpdir(), 'tallylock-examples-'));
const goProgram = join(scratch, 'reenter');
let stack: Stack;
let tallylock: Tallylock;
let theirSidecar: Sidecar;

beforeAll(async () => {
  stack = await startStack({ manifests: manifest('Lock', 'orders') });
  const sidecars = await Promise.all([stack.startSidecar(), stack.startSidecar()]);
  tallylock = new Tallylock({ address: sidecars[0].address });
  theirSidecar = sidecars[1];
  for (const args of [['generate'], ['build', '-buildvcs=false', '-o', goProgram, '.']]) {
    const { code, stderr } = await startProcess('go', args, { cwd: `${ROOT}examples/go` }).exited;
    if (code !== 0) throw new Error(`go ${args[0]} failed: ${stderr}`);
  }
}, 300_000);

afterAll(async () => {
  tallylock.close();
  await stack.close();
  rmSync(scratch, { recursive: true });
});

describe.each([
  ['Python', () => [toolPath('python-grpc'), `${ROOT}examples/python/reenter.py`]],
  ['Go', () => [goProgram]],
])('the %s example, on another sidecar', (key, commandLine) => {
  function run(traceparent: string | undefined) {
    const [command, ...args] = commandLine();
    const env = { TALLYLOCK_ADDRESS: theirSidecar.address, TRACEPARENT: traceparent };
    return startProcess(command, [...args, 'orders', key], { env }).exited;
  }

  test('re-enters the lock that the TypeScript client holds, and leaves it held', async () => {
    await tallylock.withLock('orders', key, async ({ owner, fencingToken }) => {
      expect(await run(ownerHeaders().traceparent)).toMatchObject({
        code: 0,
        stdout: `granted: owner ${owner}, depth 2, token ${fencingToken}\nRELEASE_STATUS_RELEASED\n`,
      });
      expect((await tallylock.locks.inspect('orders', key)).holders).toMatchObject([
        { owner, depth: 1 },
      ]);
    });
  });

  test('is refused under another trace', async () => {
    await tallylock.withLock('orders', key, async ({ owner }) => {
      expect(await run(`00-${'1'.repeat(32)}-${'2'.repeat(16)}-01`)).toMatchObject({
        code: 75,
        stdout: `ACQUIRE_STATUS_BUSY ${owner}\n`,
      });
    });
  });
});
