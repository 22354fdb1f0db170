// What the Dockerfile adds to Node's image, run from a folder that has no other packages near it.
import { mkdtempSync, readdirSync, readFileSync, rmSync, statSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { afterAll, beforeAll, expect, test } from '@jest/globals';
import { awsEnvironment } from '../rig/aws.ts';
import { ROOT, startProcess, whenReady } from '../rig/processes.ts';
import { toolPath } from '../rig/tools.ts';
import { call } from '../sidecar/http-calls.ts';

const root = mkdtempSync(join(tmpdir(), 'tallylock-image-'));
const app = join(root, 'app');
const PORTS = ['GRPC', 'HTTP', 'ADMIN', 'PEER', 'STORE'].map((it) => [`TALLYLOCK_${it}_PORT`, '0']);

function tallylock(args: string[], env: object = {}) {
  const PATH = `${root}/usr/local/bin:${dirname(process.execPath)}`;
  const settings = { ...Object.fromEntries(PORTS), ...env, PATH, NODE_PATH: undefined };
  return startProcess('tallylock', args, { cwd: app, env: settings });
}

beforeAll(async () => {
  const built = startProcess(process.execPath, ['scripts/image.js', root], { cwd: ROOT });
  expect(await built.exited).toMatchObject({ code: 0, stderr: '' });
}, 120_000);
afterAll(() => rmSync(root, { recursive: true, force: true }));

test('/app has under 25 MB in under 200 files, with the licences', () => {
  const files = readdirSync(app, { recursive: true, encoding: 'utf8' })
    .map((path) => statSync(join(app, path)))
    .filter((it) => it.isFile());
  expect(files.length).toBeLessThan(200);
  expect(files.reduce((sum, { size }) => sum + size, 0)).toBeLessThan(25e6);
  const notices = readFileSync(join(app, 'NOTICES.txt'), 'utf8');
  for (const name of ['@aws-sdk/client-dynamodb', '@kubernetes/client-node', 'dynalite', 'level']) {
    expect(notices).toContain(`== ${name} `);
  }
  expect(readFileSync(join(app, 'LICENSE'), 'utf8')).toContain('Apache License');
});

test('the store, the sidecar, reflection and the commands run from it', async () => {
  const dev = await whenReady(tallylock(['dev', '--data-dir', join(root, 'data')]));
  try {
    const address = `127.0.0.1:${dev.ports.grpc}`;
    await call(dev, 'LockService/Acquire', { lock: 'orders', keys: ['in-image'] });
    const env = {
      ...awsEnvironment(`http://127.0.0.1:${dev.ports.store}`),
      TALLYLOCK_STORE: 'dev',
    };
    const outputs = await Promise.all([
      tallylock(['locks', 'list'], { TALLYLOCK_ADDRESS: address }).exited,
      tallylock(['doctor'], env).exited,
      startProcess(toolPath('grpcurl'), ['-plaintext', address, 'list']).exited,
    ]);
    expect(outputs).toMatchObject(
      ['in-image', 'dev-locks', 'tallylock.v1.LockService'].map((text) => ({
        code: 0,
        stdout: expect.stringContaining(text),
      })),
    );
  } finally {
    await dev.stop('SIGKILL');
  }
});
