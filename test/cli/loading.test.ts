import { expect, test } from '@jest/globals';
import { awsEnvironment } from '../rig/aws.ts';
import { freePort } from '../rig/ports.ts';
import { ROOT, runCli } from '../rig/processes.ts';

async function terminateAt(file: string, line: string) {
  const port = await freePort();
  const ports = ['GRPC', 'HTTP', 'ADMIN', 'PEER', 'STORE', 'WEBHOOK'];
  return runCli(line.split(' '), {
    nodeArgs: [`--import=file://${ROOT}test/rig/preload/signal-on-import.ts?file=${file}`],
    env: {
      ...awsEnvironment(`http://127.0.0.1:${port}`),
      ...Object.fromEntries(ports.map((name) => [`TALLYLOCK_${name}_PORT`, '0'])),
      TALLYLOCK_ADDRESS: `127.0.0.1:${port}`,
    },
  });
}

// Process 1 ignores a signal that has no handler. An exit with 0 shows that this one had.
test.concurrent.each([
  ['cli/program.ts', 'sidecar --store test'],
  ['sidecar/sidecar.ts', 'sidecar --store test'],
  ['operator/operator.ts', 'operator --namespace test --sidecar-image test'],
  ['cli/manifest-files.ts', 'dev'],
])('a server that gets SIGTERM while it loads %s stops at once: %s', async (file, line) => {
  expect(await terminateAt(file, line)).toMatchObject({ code: 0, stdout: '', stderr: '' });
});

test.concurrent('a run dies of it, and starts nothing', async () => {
  const exit = await terminateAt('client/index.ts', 'run jobs k -- echo ran');
  expect(exit).toMatchObject({ signal: 'SIGTERM', stdout: '', stderr: '' });
});
