import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { Command } from 'commander';
import { afterAll, expect, test } from '@jest/globals';
import { bindVariables } from '../../cli/environment.ts';
import { withSidecarFlags } from '../../cli/sidecar/options.ts';
import { eventually } from '../rig/eventually.ts';
import { startFaultProxy } from '../rig/fault-proxy.ts';
import { CLI, runCli, startNode, startServer } from '../rig/processes.ts';
import { manifest } from '../rig/stack.ts';
import { call } from './http-calls.ts';

const folder = mkdtempSync(join(tmpdir(), 'tallylock-'));
afterAll(() => rmSync(folder, { recursive: true }));

function parse(env, ...args) {
  Object.assign(process.env, env);
  try {
    const command = withSidecarFlags(new Command()).exitOverride();
    bindVariables(command.configureOutput({ writeErr() {} }));
    return command.parse(args, { from: 'user' }).opts();
  } finally {
    for (const name of Object.keys(env)) delete process.env[name];
  }
}

test.each([
  [{ TALLYLOCK_GRPC_PORT: '9000' }, [], { grpcPort: 9000 }],
  [{ TALLYLOCK_GRPC_PORT: '9000' }, ['--grpc-port', '9001'], { grpcPort: 9001 }],
  [{ TALLYLOCK_DRAIN: '1m30s', TALLYLOCK_POD_NAME: 'a' }, [], { drain: 90_000, podName: 'a' }],
  [{ TALLYLOCK_GRPC_PORT: '' }, [], { grpcPort: 7420 }],
  [{ TALLYLOCK_ADMIN_PORT: 'tcp://127.0.10.1:80' }, [], { adminPort: 7422 }],
  [{ TALLYLOCK_NO_PEERS: 'true' }, [], { peers: false }],
  [{ TALLYLOCK_NO_PEERS: 'false' }, [], { peers: true }],
])('%j with %j gives %j', (env, args, expected) => {
  expect(parse(env, ...args)).toMatchObject(expected);
});

test.each([
  ['TALLYLOCK_GRPC_PORT', '70000', /0 to 65535/],
  ['TALLYLOCK_DRAIN', '10', /with its unit/],
  ['TALLYLOCK_SESSION_TTL', '10ms', /1s to 1h/],
  ['TALLYLOCK_POD_IP', '0.0.0.0', /own IP/],
  ['TALLYLOCK_LOG_LEVEL', 'loud', /debug, info/],
])('%s=%s is refused by name', (name, value, advice) => {
  expect(() => parse({ [name]: value })).toThrow(name);
  expect(() => parse({ [name]: value })).toThrow(advice);
});

test.concurrent.each([
  [['sidcar'], 2, /Did you mean sidecar\?/],
  [['dev', '--data-dri', 'x'], 2, /Did you mean --data-dir\?/],
  [['sidecar'], 2, /--store/],
  [['sidecar', '--store', 'a b'], 1, /"a b"/],
  [['dev', '-f', 'absent.yaml'], 1, /cannot read absent.yaml/],
])('%j fails with advice and no stack trace', async (args, code, advice) => {
  const exit = await runCli(args);
  expect(exit).toMatchObject({ code, stdout: '', stderr: expect.stringMatching(advice) });
  expect(exit.stderr).not.toMatch(/^\s+at /m);
});

test.concurrent('dev ignores AWS settings, counts by its stream, and keeps its data', async () => {
  const decoy = await startFaultProxy('http://127.0.0.1:1');
  const env = {
    AWS_ENDPOINT_URL: decoy.endpoint,
    AWS_ENDPOINT_URL_DYNAMODB: decoy.endpoint,
    AWS_ENDPOINT_URL_DYNAMODB_STREAMS: decoy.endpoint,
    AWS_USE_FIPS_ENDPOINT: 'true',
    AWS_PROFILE: 'production',
  };
  decoy.inject({ kind: 'lose-request' });
  const file = join(folder, 'seats.yaml');
  writeFileSync(file, manifest('Counter', 'seats', { limit: 5 }));
  const args = ['dev', '-f', file, '--data-dir', join(folder, 'data')];
  const key = { counter: 'seats', key: 'globex' };
  let dev;
  try {
    dev = await startServer(args, { env });
    expect(Object.keys(dev.ports)).toEqual(['grpc', 'http', 'admin', 'peer', 'store']);
    await call(dev, 'CounterService/Add', { ...key, id: 'a', amount: 3 });
    const usage = async () => (await call(dev, 'CounterService/Get', key)).body;
    await eventually(async () => (await usage()).eventual === '3');
    const { code, stdout, stderr } = await dev.stop('SIGINT');
    expect(code).toBe(0);
    expect(dev.logs()).toHaveLength(stdout.trim().split('\n').length);
    expect(stderr).toContain(`127.0.0.1:${dev.ports.http}/tallylock.v1.CounterService/Add`);

    dev = await startServer([...args, '--log-level', 'error'], { env });
    expect(await usage()).toMatchObject({ used: '3', limit: '5' });
    expect(decoy.count()).toBe(0);
  } finally {
    await dev?.stop('SIGKILL');
    await decoy.close();
  }
});

test.concurrent('the example shows re-entry, a refusal and a full quota', async () => {
  const example = startNode([join(CLI, '../../examples/two-services/run.js'), CLI]);
  const { stdout, ...exit } = await example.exited;
  expect(exit).toMatchObject({ code: 0, stderr: '' });
  expect(stdout).toMatch(/depth 1, fencing token (\d+)\n.*depth 2, fencing token \1\n/);
  expect(stdout).toContain('409 ACQUIRE_STATUS_BUSY');
  expect(stdout).toContain('100 admitted, 50 refused');
});
