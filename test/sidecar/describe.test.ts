import { readFileSync } from 'node:fs';
import { afterAll, beforeAll, expect, test } from '@jest/globals';
import { Tallylock } from '../../client/index.ts';
import { SidecarService } from '../../proto/gen/tallylock/v1/sidecar_pb.ts';
import { eventually } from '../rig/eventually.ts';
import { ROOT } from '../rig/processes.ts';
import { manifest, startStack } from '../rig/stack.ts';
import { call } from './http-calls.ts';

const { version } = JSON.parse(readFileSync(`${ROOT}package.json`, 'utf8'));

let stack;
beforeAll(async () => {
  stack = await startStack({ manifests: manifest('Lock', 'orders') });
});
afterAll(() => stack?.close());

test('Describe gives the version and the API level on both transports, also in a drain', async () => {
  const sidecar = await stack.startSidecar();
  using tallylock = new Tallylock({ address: sidecar.address });
  await tallylock.lock('orders', 'k');
  sidecar.signal('SIGTERM');
  await eventually(async () => {
    const { body } = await call(sidecar, 'LockService/Acquire', { lock: 'orders', keys: ['k'] });
    expect(body.message).toContain('shutting down');
  });
  const description = { version, apiLevel: 2 };
  expect(await sidecar.callerOf(SidecarService).describe({})).toMatchObject(description);
  expect((await call(sidecar, 'SidecarService/Describe', {})).body).toEqual(description);
});
