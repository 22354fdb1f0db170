// The ways in which people first meet the package, on the machine's own Node. Everything is built
// in temporary copies of the work tree.
import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { cpSync, existsSync, mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { delimiter, join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { afterAll, beforeAll, expect, test } from '@jest/globals';
import { eventually } from '../rig/eventually.ts';
import { ROOT, startProcess, whenReady } from '../rig/processes.ts';
import { toolPath } from '../rig/tools.ts';
import { call } from '../sidecar/http-calls.ts';
import { checkBundledCredentials } from './bundled-credentials.ts';
import { checkClientPackage } from './client-package.ts';
import { checkInstalledClient, checkInstalledTesting } from './installed-client.ts';

const INSTALL_TIMEOUT_MS = 600_000;
const folder = mkdtempSync(join(tmpdir(), 'tallylock-'));
const origin = join(folder, 'origin');

beforeAll(() => {
  // Undo what `npm run` did for this test: its variables, and the checkout's Node on the path.
  for (const name of Object.keys(process.env)) {
    if (/^npm_(?!config_)|^npm_config_local_prefix$/.test(name)) delete process.env[name];
  }
  const path = process.env.PATH.split(delimiter).filter((part) => !part.includes('node_modules'));
  Object.assign(process.env, { PATH: path.join(delimiter), npm_config_prefer_offline: 'true' });
  for (const name of ['GRPC', 'HTTP', 'ADMIN', 'PEER', 'STORE']) {
    process.env[`TALLYLOCK_${name}_PORT`] = '0';
  }

  const git = (cwd, ...args) => execFileSync('git', args, { cwd, encoding: 'utf8' });
  const files = git(ROOT, 'ls-files', '-z', '--cached', '--others', '--exclude-standard');
  for (const file of files.split('\0').filter((file) => file && existsSync(ROOT + file))) {
    cpSync(ROOT + file, join(origin, file));
  }
  git(origin, 'init', '-q');
  git(origin, 'add', '.');
  const settings = ['user.name=test', 'user.email=test@localhost', 'commit.gpgsign=false'];
  git(origin, ...settings.flatMap((setting) => ['-c', setting]), 'commit', '-qm', 'Copy');
});

afterAll(() => rmSync(folder, { recursive: true, force: true }), INSTALL_TIMEOUT_MS);

async function run(cwd, command, ...args) {
  const exit = await startProcess(command, args, { cwd }).exited;
  expect(exit).toMatchObject({ code: 0 });
  return exit;
}

/** Installs the package into a new project, and uses its `dev`. */
async function withInstalled(name, source, use = async () => {}) {
  const cwd = join(folder, name);
  mkdirSync(cwd);
  writeFileSync(join(cwd, 'package.json'), '{}');
  await run(cwd, 'npm', 'install', '--no-audit', source);
  const bin = join(cwd, 'node_modules/.bin/tallylock');
  const dev = await whenReady(startProcess(bin, ['dev', '--data-dir', 'data'], { cwd }));
  try {
    const reply = await call(dev, 'LockService/Acquire', { lock: 'orders', keys: [name] });
    expect(reply.body.status).toBe('ACQUIRE_STATUS_GRANTED');
    await use(cwd, `127.0.0.1:${dev.ports.grpc}`);
  } finally {
    expect((await dev.stop()).code).toBe(0);
  }
}

async function startAndPaste(cwd) {
  // In a process group of its own, so that a failure can end all that it has started.
  const npm = spawn('npm', ['start'], { cwd, env: process.env, detached: true });
  const closed = once(npm, 'close');
  let output = '';
  for (const stream of [npm.stdout, npm.stderr]) stream.on('data', (text) => (output += text));
  try {
    await eventually(() => npm.exitCode !== null || output.includes('Ctrl-C stops it'), {
      timeoutMs: INSTALL_TIMEOUT_MS,
    });
    expect(output).toContain('curl');
    expect(output).not.toMatch(/Warning/);
    const [lock, rival, add] = output.match(/curl .*/g);
    const paste = async (line) => JSON.parse((await run(cwd, 'sh', '-c', line)).stdout);
    expect((await paste(lock)).grants[0].depth).toBe('1');
    expect((await paste(lock)).grants[0].depth).toBe('2');
    expect((await paste(rival)).status).toBe('ACQUIRE_STATUS_BUSY');
    expect(await paste(add)).toEqual({
      status: 'ADD_STATUS_ADMITTED',
      used: '1',
      limit: '100',
      created: true,
    });

    const attach = /AWS_ENDPOINT_URL=.*/.exec(output)[0].replace(/-port \d+/g, '-port 0');
    const second = await whenReady(startProcess('sh', ['-c', `exec env ${attach}`], { cwd }));
    const usage = call(second, 'CounterService/Get', { counter: 'projects', key: 'globex' });
    expect((await usage.finally(() => second.stop())).body.used).toBe('1');

    // A supervisor signals only npm, and no shell in between may keep that from `dev`.
    npm.kill('SIGTERM');
    await eventually(() => expect(output).toContain('"msg":"stopped"'));
  } catch (error) {
    if (!npm.stdout.closed) process.kill(-npm.pid, 'SIGKILL');
    throw error;
  } finally {
    await closed;
  }
}

test.concurrent(
  'a fresh clone starts, tests and packs, and its tarball runs elsewhere',
  async () => {
    const clone = join(folder, 'clone');
    await run(folder, 'git', 'clone', '-q', origin, clone);
    await startAndPaste(clone);

    // `npm test` too installs what is missing.
    rmSync(join(clone, 'node_modules/jest'), { recursive: true });
    await run(clone, 'npm', 'test', '--', '--testPathPatterns', 'sidecar/peers');
    expect((await run(clone, 'git', 'status', '--porcelain')).stdout).toBe('');

    const tarball = (await run(clone, 'npm', 'pack', '--silent')).stdout.trim();
    await withInstalled('from-tarball', join(clone, tarball), async (cwd, address) => {
      await checkInstalledClient(cwd, address);
      await checkInstalledTesting(cwd);
      await checkClientPackage(clone, join(folder, 'client-only'), address);
      await checkBundledCredentials(join(cwd, 'node_modules/.bin/tallylock'), cwd);
      // Reflection is the one part that the bundle loads from the installed dependencies.
      const { stdout } = await run(cwd, toolPath('grpcurl'), '-plaintext', address, 'list');
      expect(stdout).toContain('tallylock.v1.LockService');
    });
  },
  INSTALL_TIMEOUT_MS,
);

test.concurrent(
  'it runs when installed from a git URL',
  () => withInstalled('from-git', `git+${pathToFileURL(origin)}`),
  INSTALL_TIMEOUT_MS,
);
