// The simulator runs in a process of its own: it replaces globals, and is far slower inside Jest.
import { execFile } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { SCENARIOS } from './fleet/run.ts';

const SIMULATE = fileURLToPath(new URL('simulate.ts', import.meta.url));

test('one seed of each fleet scenario keeps its promises', async () => {
  const args = [SIMULATE, '--only', 'fleet', '--seeds', String(SCENARIOS.length)];
  const { stdout } = await promisify(execFile)(process.execPath, args).catch((error) => error);
  expect(stdout.match(/^(FAILED| {2}replay).*/gm)).toBeNull();
  expect(stdout).toContain(`${SCENARIOS.length} of ${SCENARIOS.length} seeds passed`);
  for (const { name } of SCENARIOS) expect(stdout).toContain(`scenario: ${name} `);
}, 600_000);
