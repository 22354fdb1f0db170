import { afterAll, beforeAll, expect, test } from '@jest/globals';
import { startProcess } from '../rig/processes.ts';
import { manifest, startStack } from '../rig/stack.ts';
import { toolPath } from '../rig/tools.ts';
import { TRACE, traceparent } from '../sidecar/http-calls.ts';

let stack, sidecar;
beforeAll(async () => {
  const manifests = [manifest('Lock', 'orders'), manifest('Counter', 'projects', { limit: 0 })];
  stack = await startStack({ manifests });
  sidecar = await stack.startSidecar();
});
afterAll(() => stack?.close());

async function grpcurl(flags, ...args) {
  const all = ['-plaintext', ...flags, sidecar.address, ...args];
  const { stdout, stderr } = await startProcess(toolPath('grpcurl'), all).exited;
  expect(stderr).toBe('');
  return stdout;
}

const call = async (method, request, ...flags) =>
  JSON.parse(await grpcurl([...flags, '-d', JSON.stringify(request)], method));

test('grpcurl lists and describes the services by reflection', async () => {
  expect((await grpcurl([], 'list')).trim().split('\n')).toEqual([
    'dapr.proto.runtime.v1.Dapr',
    'grpc.health.v1.Health',
    'tallylock.v1.CounterService',
    'tallylock.v1.LockService',
    'tallylock.v1.SidecarService',
  ]);
  expect(await grpcurl([], 'describe')).toMatch(/rpc Hold .* returns \( stream /);
  expect(await grpcurl([], 'describe', 'tallylock.v1.AddRequest')).toMatch(/optional int64 amount/);
});

test('grpcurl calls them without a proto file', async () => {
  const request = { lock: 'orders', keys: ['k'], ttl: '60s', requestId: 'r' };
  const header = `traceparent: ${traceparent}`;
  const grant = await call('tallylock.v1.LockService/Acquire', request, '-H', header);
  expect(grant).toMatchObject({ status: 'ACQUIRE_STATUS_GRANTED', owner: TRACE });
  expect(await call('tallylock.v1.LockService/Guard', { hold: grant.hold })).toMatchObject({
    transactItems: [{ ConditionCheck: { TableName: stack.tables.locks } }],
  });
  expect(await call('tallylock.v1.LockService/Hold', request)).toMatchObject({
    status: 'ACQUIRE_STATUS_BUSY',
  });
  const entry = { counter: 'projects', key: 'k', id: 'i' };
  expect(await call('tallylock.v1.CounterService/Add', entry)).toEqual({
    status: 'ADD_STATUS_LIMIT_REACHED',
    limit: '0',
    created: false,
  });
  expect(await call('grpc.health.v1.Health/Check', {})).toEqual({ status: 'SERVING' });
});
