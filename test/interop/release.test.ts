// `npm run release`, the workflows and the shell scripts. The packages have tests of their own.
import { execFileSync } from 'node:child_process';
import { existsSync, mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, expect, test } from '@jest/globals';
import { ROOT, startProcess } from '../rig/processes.ts';
import { toolPath } from '../rig/tools.ts';

const { version } = JSON.parse(readFileSync(`${ROOT}package.json`, 'utf8'));
const out = mkdtempSync(join(tmpdir(), 'tallylock-release-'));
afterAll(() => rmSync(out, { recursive: true }));

const release = (...parts: string[]) =>
  startProcess('npm', ['run', '-s', 'release', '--', '--out', out, ...parts], { cwd: ROOT }).exited;

async function run(cwd: string, command: string, ...args: string[]) {
  const exit = await startProcess(command, args, { cwd }).exited;
  expect(exit).toMatchObject({ code: 0 });
  return exit.stdout;
}

test("the chart and the stack have the package's version, and work without the checkout", async () => {
  expect(await release('chart', 'stack')).toMatchObject({ code: 0 });
  const [chart, stack] = [`tallylock-chart-${version}.tgz`, `tallylock-stack-${version}`];
  expect(await run(out, 'sha256sum', '-c', 'SHA256SUMS')).toBe(
    `${chart}: OK\n${stack}.tar.gz: OK\n`,
  );
  expect(
    await run(out, toolPath('helm'), 'template', chart, '--set', 'image.repository=mine'),
  ).toContain(`image: "mine:${version}"`);

  await run(out, 'tar', '-xzf', `${stack}.tar.gz`);
  const read = (path: string) => readFileSync(join(out, stack, path), 'utf8');
  const handlers = [...read('template.yaml').matchAll(/Handler: (\w+)\.(\w+)/g)];
  expect(handlers).toHaveLength(2);
  for (const [, file, name] of handlers) {
    const script = `typeof require('./${stack}/dist/${file}.js').${name}`;
    expect(await run(out, process.execPath, '-p', script)).toBe('function\n');
  }
  expect(read('dist/NOTICES.txt')).toContain('== @aws-sdk/client-dynamodb ');
});

test('an unknown part is refused', async () => {
  expect(await release('charts')).toMatchObject({
    code: 1,
    stderr: 'release: no part "charts"; choose of chart, stack, npm, sdk\n',
  });
});

test('the workflows pass actionlint', async () => {
  expect(await run(ROOT, toolPath('actionlint'), '-shellcheck', toolPath('shellcheck'))).toBe('');
});

test('the shell scripts pass shellcheck', async () => {
  const scripts = execFileSync('git', ['ls-files'], { cwd: ROOT, encoding: 'utf8' })
    .split('\n')
    .filter((path) => /(^|\/)[\w-]+(\.sh)?$/.test(path) && existsSync(ROOT + path))
    .filter((path) => /^#!.*sh\n/.test(readFileSync(ROOT + path, 'utf8')));
  expect(scripts).toContain('.ci/run');
  expect(await run(ROOT, toolPath('shellcheck'), '--severity=warning', ...scripts)).toBe('');
});
