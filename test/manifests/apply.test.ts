import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { readDefinition } from '../../core/definitions/stored.ts';
import { awsEnvironment } from '../rig/aws.ts';
import { freePort } from '../rig/ports.ts';
import { ROOT, runCli, startNode } from '../rig/processes.ts';
import { runtime, useStore } from '../store/fixture.ts';
import { manifestOf } from './cases.ts';

const { proxy, connect } = await useStore();

function apply(store: string, args: string[], input?: string, endpoint = proxy.endpoint) {
  const env = awsEnvironment(endpoint, store);
  return runCli(['apply', '--store', store, ...args], { env, input, cwd: ROOT });
}

test.concurrent('applies the examples, then only what changed', async () => {
  const first = await apply('shop', ['-f', 'examples/manifests']);
  expect(first).toMatchObject({ code: 0, stderr: '' });
  expect(first.stdout).toMatch(/^table shop-locks created\n.*^Lock "orders" created$/ms);

  const input = `${manifestOf('Counter', '{limit: 7}', 'projects')}---\n${manifestOf('Store', '')}`;
  const second = await apply('shop', ['-f', 'examples/manifests/orders.yaml', '-f', '-'], input);
  expect(second.stdout.split('\n')).toEqual([
    'Lock "orders" unchanged',
    '  ttl=30s maxHold=1h',
    'Counter "projects" changed',
    '  type=Quota limit=7 enforcement=Hybrid',
    expect.stringMatching(/^Store "sample" .*skipped/),
    '',
  ]);

  const retyped = manifestOf('Counter', '{type: Tally}', 'projects');
  const third = await apply('shop', ['-f', '-'], retyped);
  expect(third.code).toBe(1);
  expect(third.stderr).toContain('standard input:1: Counter "projects": spec.type: cannot change');
  const table = connect({ name: 'shop' }).locks;
  const stored = await readDefinition({ runtime, table }, { kind: 'Counter', name: 'projects' });
  expect(stored?.definition).toMatchObject({ type: 'Quota', limit: 7 });
});

test.concurrent.each([
  ['bad', '-', manifestOf('Lock', '{permits: 0}'), 'standard input:5: Lock "sample": spec.permits'],
  ['absent', 'absent.yaml', '', 'cannot read absent.yaml: no such file or directory'],
])('one %s file among good ones stops the run before AWS', async (store, file, input, message) => {
  const { code, stderr } = await apply(store, ['-f', 'examples/manifests', '-f', file], input);
  expect(code).toBe(1);
  expect(stderr).toContain(message);
  expect(proxy.count({ caller: store })).toBe(0);
});

test.concurrent('input that declares nothing is an error', async () => {
  const { code, stderr } = await apply('none', ['-f', '-'], 'apiVersion: v1\nkind: Service\n');
  expect(code).toBe(1);
  expect(stderr).toContain('found no Lock or Counter in standard input, only Service (v1)');
});

test.concurrent('--dry-run checks without contacting AWS', async () => {
  const result = await apply('dry', ['-f', 'examples/manifests/orders.yaml', '--dry-run']);
  expect(result).toMatchObject({ code: 0, stdout: 'Lock "orders" valid\n  ttl=30s maxHold=1h\n' });
  expect(proxy.count({ caller: 'dry' })).toBe(0);
});

test.concurrent('only --dry-run needs no store, and a kustomization is passed over', async () => {
  const cwd = mkdtempSync(join(tmpdir(), 'tallylock-apply-'));
  writeFileSync(join(cwd, 'kustomization.yaml'), 'resources: [seats.yaml]\n');
  writeFileSync(join(cwd, 'seats.yaml'), manifestOf('Counter', '{overrides: {"a b": 2}}'));
  const env = awsEnvironment(proxy.endpoint);
  const [dry, real] = await Promise.all([
    runCli(['apply', '-f', '.', '--dry-run'], { cwd, env }),
    runCli(['apply', '-f', '.'], { cwd, env }),
  ]);
  rmSync(cwd, { recursive: true });
  expect(dry.stdout).toBe(
    'Counter "sample" valid\n  type=Quota limit=unlimited enforcement=Hybrid overrides."a b"=2\n',
  );
  expect(real).toMatchObject({ code: 2, stderr: expect.stringContaining('give --store NAME') });
});

test.concurrent('an unreachable store is one line with the table and the cause', async () => {
  const endpoint = `http://127.0.0.1:${await freePort()}`;
  const { code, stderr } = await apply('far', ['-f', 'examples/manifests'], '', endpoint);
  expect(code).toBe(1);
  expect(stderr).toMatch(/^error: DescribeTable on table far-locks failed: .*ECONNREFUSED.*\n$/);
});

test.concurrent('the CRDs and their reference are what the schema generates', async () => {
  const { exited } = startNode([`${ROOT}crds/generate.ts`, '--check']);
  expect(await exited).toMatchObject({ code: 0, stderr: '' });
});
