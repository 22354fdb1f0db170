import { expect, test } from '@jest/globals';
import { eventually } from '../rig/eventually.ts';
import { CLI, startCli, startProcess, whenReady } from '../rig/processes.ts';

test('dev says how to declare a Lock, and how another terminal reaches its store', async () => {
  const ports = ['grpc', 'http', 'admin', 'peer', 'store'].map((name) => `--${name}-port=0`);
  const dev = await whenReady(startCli(['dev', ...ports]));
  try {
    await eventually(() => expect(dev.stderr).toContain('Ctrl-C stops it'));
    expect(dev.stderr).toMatch(/To declare your own:\n.* dev -f FILE\n/);
    const [variables] = /export .*/.exec(dev.stderr);
    expect(variables).toContain(`AWS_ENDPOINT_URL=http://127.0.0.1:${dev.ports.store} `);
    const script = `${variables}; "$0" "$1" definitions --store dev`;
    const env = { AWS_EC2_METADATA_DISABLED: 'true' };
    const shell = startProcess('/bin/sh', ['-c', script, process.execPath, CLI], { env });
    expect((await shell.exited).stdout).toMatch(/^Lock +orders /m);
  } finally {
    await dev.stop('SIGKILL');
  }
});
