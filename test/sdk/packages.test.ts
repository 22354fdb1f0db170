// Each package is built, installed outside the checkout, and runs the first program of its page.
import {
  mkdirSync,
  mkdtempSync,
  readdirSync,
  readFileSync,
  rmSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs';
import { homedir, tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, beforeAll, expect, test } from '@jest/globals';
import { ROOT, startProcess, startServer, type Server } from '../rig/processes.ts';

const scratch = mkdtempSync(join(tmpdir(), 'tallylock-packages-'));
let dev: Server;

beforeAll(async () => {
  dev = await startServer(['dev']);
});

afterAll(async () => {
  await dev.stop('SIGKILL');
  rmSync(scratch, { recursive: true });
});

/** An empty project, with the language's package built into it. */
async function project(language: string) {
  const cwd = join(scratch, language);
  mkdirSync(cwd);
  const env = { TALLYLOCK_ADDRESS: `127.0.0.1:${dev.ports.grpc}`, PYTHONPATH: undefined };
  const run = async (command: string, ...args: string[]) => {
    const { code, stdout, stderr } = await startProcess(command, args, { cwd, env }).exited;
    if (code !== 0) throw new Error(`${command} failed:\n${stdout}${stderr}`);
    return stdout;
  };
  await run(`${ROOT}sdk/package`, '.', language);
  const page = readFileSync(`${ROOT}docs/${language}.md`, 'utf8');
  return {
    cwd,
    run,
    built: readdirSync(cwd)[0],
    write: (name: string, text: string) => writeFileSync(join(cwd, name), text),
    blocks: (kind: string) =>
      [...page.matchAll(new RegExp(`^\`\`\`${kind}\n([^]*?)^\`\`\`$`, 'gm'))].map(
        ([, code]) => code,
      ),
  };
}

test('the Python wheel takes a lock', async () => {
  const { run, built, write, blocks } = await project('python');
  await run('python3', '-m', 'pip', 'install', '--quiet', '--no-compile', '--target=.', built);
  const programs = blocks('python').filter((code) => !code.includes('pytest'));
  write('app.py', programs.join('\n'));
  expect(await run('python3', '-S', 'app.py')).toMatch(
    /^token \d+\ncancelled order-1 as merged\ncreated within the limit\n$/,
  );
}, 300_000);

test('the Go module takes a lock', async () => {
  const { run, built, write, blocks } = await project('go');
  await run('tar', '-xf', built);
  write('main.go', blocks('go')[0]);
  await run('go', 'mod', 'init', 'app');
  await run('bash', '-ec', blocks('sh')[0].replace('../tallylock/sdk/go', './tallylock-go'));
  expect(await run('go', 'run', '.')).toMatch(/^token \d+\n$/);
}, 300_000);

test('the Java artifacts take a lock', async () => {
  const { cwd, run, write, blocks } = await project('java');
  // A local repository of its own, which shares every library but ours with the user's.
  const [usual, own] = [join(homedir(), '.m2/repository'), join(cwd, 'repository')];
  mkdirSync(own);
  for (const group of readdirSync(usual).filter((name) => name !== 'dev')) {
    symlinkSync(join(usual, group), join(own, group));
  }
  mkdirSync(join(cwd, '.mvn'));
  write('.mvn/maven.config', `-Dmaven.repo.local=${own}`);
  write('.mvn/jvm.config', '-XX:TieredStopAtLevel=1');
  await run('bash', '-ec', blocks('sh')[1]);

  const { version } = JSON.parse(readFileSync(`${ROOT}package.json`, 'utf8'));
  const name = (group: string, artifact: string) =>
    `<groupId>${group}</groupId><artifactId>${artifact}</artifactId><version>${version}</version>`;
  const dependencies = ['shedlock', 'spring-boot-starter']
    .map((artifact) => `<dependency>${name('dev.tallylock', `tallylock-${artifact}`)}</dependency>`)
    .join('');
  write(
    'pom.xml',
    `<project><modelVersion>4.0.0</modelVersion>${name('app', 'app')}<dependencies>${dependencies}</dependencies></project>`,
  );
  await run(
    'mvn',
    '--batch-mode',
    'org.apache.maven.plugins:maven-dependency-plugin:3.8.1:copy-dependencies',
  );
  write('App.java', blocks('java')[0]);
  expect(await run('java', '-cp', 'target/dependency/*', 'App.java')).toMatch(/^token \d+\n$/);
}, 400_000);
