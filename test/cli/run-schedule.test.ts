// What a run leaves behind on a Lock with a minInterval.
import { tmpdir } from 'node:os';
import { expect, test } from '@jest/globals';
import { useSidecar } from '../client/fixture.ts';
import { eventually } from '../rig/eventually.ts';
import { startCli } from '../rig/processes.ts';
import { manifest } from '../rig/stack.ts';

const f = useSidecar(manifest('Lock', 'daily', { minInterval: '23h' }));

const start = (line: string, ...command: string[]) =>
  startCli(['run', 'daily', ...line.split(' '), '--skip', '--', ...command], {
    env: { TALLYLOCK_ADDRESS: f.sidecar.address },
  });

const isClosed = async (key: string) =>
  (await f.tallylock.locks.inspect('daily', key)).closedForMs > 0;

test.concurrent.each([
  ['failed', [], ['false'], 1, true],
  ['retried', ['--retry-failed'], ['false'], 1, false],
  ['signalled', ['--retry-failed'], ['sh', '-c', 'kill $$'], 143, false],
  ['succeeded', ['--retry-failed'], ['true'], 0, true],
  ['mistyped', [], ['./no-such-report'], 127, false],
  ['unrunnable', [], [tmpdir()], 126, false],
  ['its-own-127', [], ['sh', '-c', 'exit 127'], 127, true],
])('%s: %j %j exits with %d, and closed is %s', async (key, flags, command, code, closed) => {
  expect(await start([key, ...flags].join(' '), ...command).exited).toMatchObject({ code });
  expect(await isClosed(key)).toBe(closed);
});

test.concurrent('the retry of a run that was killed does not pass for a success', async () => {
  const line = 'killed --skip-exit-code 0 --retry-failed';
  const first = start(line, 'sh', '-c', 'echo began; sleep 50');
  await eventually(() => first.stdout !== '', { timeoutMs: 50_000 });
  await first.stop('SIGKILL');
  await eventually(() => isClosed('killed'), { timeoutMs: 30_000 });
  expect(await start(line, 'echo', 'ran').exited).toMatchObject({
    code: 76,
    stdout: '',
    stderr: expect.stringContaining('its last run did not finish'),
  });
});
