// Which words of a `tallylock run` line are its own, and which are the command's.
import { expect, test } from '@jest/globals';
import { useSidecar } from '../client/fixture.ts';
import { CLI, runCli, startProcess } from '../rig/processes.ts';
import { manifest } from '../rig/stack.ts';

const f = useSidecar(manifest('Lock', 'jobs'));

const run = (line: string) =>
  runCli(['run', ...line.split(' ')], { env: { TALLYLOCK_ADDRESS: f.sidecar.address } });

test.concurrent.each([
  ['jobs a echo x --wait 5s --shared', 'x --wait 5s --shared', /--wait goes to echo/],
  ['jobs b --skip echo x -h -- y', 'x -h -- y', /^$/],
  ['jobs -5 -- echo x', 'x', /^$/],
  ['jobs -- -key echo x', 'x', /^$/],
  ['jobs c --wait 5s --skip -- echo x', 'x', /warning: --skip gives up at once, so --wait has no/],
  ['jobs d --skip-exit-code 0 -- echo x', 'x', /warning: --skip-exit-code has no effect without/],
])('run %s prints %s', async (line, printed, stderr) => {
  expect(await run(line)).toMatchObject({
    code: 0,
    stdout: `${printed}\n`,
    stderr: expect.stringMatching(stderr),
  });
});

test.concurrent.each([
  ['jobs -- env echo ran', 'the key is missing'],
  ['jobs k --owner -- echo ran', "'--owner <owner>' argument missing"],
  ['jobs k --group --skip echo ran', "'--group <name>' argument missing"],
  ['jobs k --', "missing required argument 'command'"],
])('run %s is refused: %s', async (line, message) => {
  const stderr = expect.stringContaining(message);
  expect(await run(line)).toMatchObject({ code: 2, stdout: '', stderr });
});

test.concurrent('an argument that Node would change is refused', async () => {
  const script = `"$0" "$1" run jobs k -- echo "$(printf 'caf\\351')"`;
  const env = { TALLYLOCK_ADDRESS: f.sidecar.address };
  const exit = await startProcess('sh', ['-c', script, process.execPath, CLI], { env }).exited;
  expect(exit).toMatchObject({ code: 2, stdout: '', stderr: expect.stringContaining('not UTF-8') });
});
