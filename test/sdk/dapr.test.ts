// Runs Dapr's conformance cases, in test/sdk/dapr, and reports each.
import { beforeAll, expect, test } from '@jest/globals';
import { startProcess, startServer } from '../rig/processes.ts';
import { BUILT } from './drivers.ts';

const CASES = ['HTTP', 'GRPC'].flatMap((transport) =>
  [
    'init',
    'TryLock/acquire_lock1',
    'TryLock/acquire_lock2',
    'TryLock/fails_to_acquire_existing_lock',
    'Unlock/fails_to_unlock_with_nonexistent_resource_ID',
    'Unlock/fails_to_unlock_with_wrong_owner',
    'Unlock/unlocks_successfully',
    'lock_expires',
  ].map((name) => `Test${transport}/${name}`),
);
let report: string;

beforeAll(async () => {
  const dev = await startServer(['dev']);
  const env = {
    DAPR_HTTP_ENDPOINT: `http://127.0.0.1:${dev.ports.http}`,
    DAPR_GRPC_ENDPOINT: `127.0.0.1:${dev.ports.grpc}`,
  };
  report = (await startProcess(`${BUILT}/dapr-conformance`, ['-test.v'], { env }).exited).stdout;
  await dev.stop('SIGKILL');
});

test.each(CASES)('%s', (name) => expect(report).toContain(`--- PASS: ${name} `));

test('Dapr has no other case', () => {
  const ran = [...report.matchAll(/^=== RUN +(\S+)$/gm)].map(([, name]) => name);
  expect(ran.filter((name) => !ran.some((other) => other.startsWith(`${name}/`)))).toEqual(CASES);
});
