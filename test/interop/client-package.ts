// Packs `@tallylock/client` in a built clone, and uses it from a project of its own.
import { mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from '@jest/globals';
import { ROOT, startProcess } from '../rig/processes.ts';
import { checkInstalledClient } from './installed-client.ts';

const BOTH_BUILDS = `
import { createRequire } from 'node:module';
import * as imported from '@tallylock/client';
const required = createRequire(import.meta.url)('@tallylock/client');

const [one, other] = [new imported.Tallylock(), new required.Tallylock()];
await one.withLock('orders', 'both', async () => {
  const depth = await other.withLock('orders', 'both', (hold) => hold.grants[0].depth);
  const error = await other.lock('orders', 'both', { owner: 'rival', waitMs: 0 }).catch((e) => e);
  class Own extends imported.LockBusyError {}
  const classes = [imported.LockBusyError, imported.TallylockError, imported.LockLostError, Own];
  console.log(depth, ...classes.map((each) => error instanceof each));
});
`;

async function run(cwd: string, command: string, args: string[], env = {}) {
  const exit = await startProcess(command, args, { cwd, env }).exited;
  expect(exit).toMatchObject({ code: 0 });
  return exit;
}

/** `grpcAddress` is that of a `tallylock dev` with the example manifests. */
export async function checkClientPackage(clone: string, project: string, grpcAddress: string) {
  mkdirSync(project);
  const packed = await run(clone, 'node', ['scripts/pack-client.js', project]);
  const tarball = packed.stdout.trim();
  await run(project, `${ROOT}node_modules/.bin/publint`, ['--strict', tarball]);
  await run(project, `${ROOT}node_modules/.bin/attw`, [tarball]);

  writeFileSync(join(project, 'package.json'), '{}');
  const installed = await run(project, 'npm', ['install', '--no-audit', tarball]);
  expect(installed.stderr).not.toContain('EBADENGINE');
  const { packages } = JSON.parse(readFileSync(join(project, 'package-lock.json'), 'utf8'));
  expect(refuseNode20(packages)).toEqual([]);
  expect(readdirSync(join(project, 'node_modules'))).not.toContain('@aws-sdk');
  const notices = join(project, 'node_modules/@tallylock/client/NOTICES.txt');
  expect(readFileSync(notices, 'utf8')).toContain('Redistributions in binary form');
  const kibibytes = parseInt((await run(project, 'du', ['-sk', 'node_modules'])).stdout);
  expect(kibibytes * 1024).toBeLessThan(20e6);

  await checkInstalledClient(project, grpcAddress, '@tallylock/client');
  writeFileSync(join(project, 'both.mjs'), BOTH_BUILDS);
  const both = await run(project, 'node', ['both.mjs'], { TALLYLOCK_ADDRESS: grpcAddress });
  expect(both.stdout).toBe('2 true true false false\n');
}

/** npm warns only of the Node that it runs on, which may be newer. */
function refuseNode20(packages: Record<string, { engines?: { node?: string } }>): string[] {
  const leastMajor = (range = '0') =>
    Math.min(...range.split('||').map((part) => Number(/\d+/.exec(part)?.[0] ?? 0)));
  return Object.keys(packages).filter((name) => leastMajor(packages[name].engines?.node) > 20);
}
