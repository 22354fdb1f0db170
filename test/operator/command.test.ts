import { devNull } from 'node:os';
import { expect, test } from '@jest/globals';
import { operatorCommand } from '../../cli/operator/command.ts';
import { runCli } from '../rig/processes.ts';

const REQUIRED = ['--namespace', 'system', '--sidecar-image', 'tallylock:1'];

test.each([
  [['--count-function', 'count'], /both --count-function and --redrive-function/],
  [['--allow-stores', 'shop'], /--allow-stores.*NAMESPACE:STORENAME/],
  [['--sidecar-env', '["A"]'], /--sidecar-env.*Give JSON/],
  [['--sidecar-resources', '{"limit":{}}'], /--sidecar-resources.*Give JSON/],
  [['--sidecar-resources', '{'], /--sidecar-resources.*Give JSON/],
  [['--resync', '0'], /--resync.*at least 1s/],
  [['--name-prefix', 'a.b'], /--name-prefix.*letters/],
  [['--install-name', '../x'], /--install-name.*lower-case/],
])('%j is refused, naming the flag', async (args, message) => {
  const command = operatorCommand()
    .exitOverride()
    .configureOutput({ writeErr: () => {} });
  await expect(command.parseAsync([...REQUIRED, ...args], { from: 'user' })).rejects.toThrow(
    message,
  );
});

test('an unusable kubeconfig is named', async () => {
  const { code, stderr } = await runCli(['operator', ...REQUIRED], {
    env: { KUBECONFIG: devNull },
  });
  expect([code, stderr]).toEqual([1, expect.stringContaining(`cannot read ${devNull}`)]);
});
