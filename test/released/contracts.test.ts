// What the released version published is still there, and means the same.
import { mkdtempSync, readdirSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { expect, test } from '@jest/globals';
import type { Command } from 'commander';
import { parse } from 'yaml';
import { createProgram } from '../../cli/program.ts';
import { encodeDefinition } from '../../core/definitions/stored.ts';
import { parseManifests } from '../../core/manifests/files.ts';
import { ROOT, startNode, startProcess, whenReady } from '../rig/processes.ts';
import { FREE_PORTS } from './mixed-store.ts';
import { CURRENT, RELEASED, RELEASED_ROOT, type Version } from './versions.ts';

const released = {
  ...(await import(RELEASED.module('cli/program'))),
  ...(await import(RELEASED.module('core/manifests'))),
  ...(await import(RELEASED.module('core/stored-definitions'))),
  ...(await import(`${RELEASED_ROOT}/test/manifests/cases.ts`)),
};

const releasedFile = (path: string) => readFileSync(join(RELEASED_ROOT, path), 'utf8');

function expectNoneMissing(before: readonly string[], now: readonly string[]) {
  expect(before.length).toBeGreaterThan(5);
  expect(before.filter((name) => !now.includes(name))).toEqual([]);
}

test('the protos pass buf breaking', async () => {
  const config = JSON.stringify({
    version: 'v2',
    modules: [{ path: 'proto' }],
    // The strictest set: code that was generated from the released files still compiles.
    breaking: { use: ['FILE'], except: ['FILE_SAME_GO_PACKAGE', 'FILE_SAME_JAVA_PACKAGE'] },
  });
  const args = ['breaking', '--config', config, '--against', RELEASED_ROOT];
  const buf = startProcess(`${ROOT}node_modules/.bin/buf`, args, { cwd: ROOT });
  expect(await buf.exited).toMatchObject({ code: 0, stdout: '', stderr: '' });
});

test('every manifest that was accepted gives the definition that it gave', () => {
  const cases: { text: string; refused?: string }[] = released.MANIFESTS;
  const examples = readdirSync(`${RELEASED_ROOT}/examples/manifests`);
  const texts = [
    ...cases.filter(({ refused }) => !refused).map(({ text }) => text),
    ...examples.map((name) => releasedFile(`examples/manifests/${name}`)),
  ];
  expect(texts.length).toBeGreaterThan(25);
  for (const content of texts) {
    const sources = [{ file: 'released.yaml', content }];
    expect(parseManifests(sources).definitions.map(encodeDefinition)).toEqual(
      released.parseManifests(sources).definitions.map(released.encodeDefinition),
    );
  }
});

interface Schema {
  type?: string;
  default?: unknown;
  enum?: string[];
  required?: string[];
  properties?: Record<string, Schema>;
}

function factsOf(
  { type, enum: choices = [], properties = {}, ...schema }: Schema,
  at = '',
): string[] {
  return [
    `${at} is ${type}, by default ${JSON.stringify(schema.default)}, and needs ${schema.required}`,
    ...choices.map((choice) => `${at} may be ${choice}`),
    ...Object.entries(properties).flatMap(([name, field]) => factsOf(field, `${at}.${name}`)),
  ];
}

test.each(['locks', 'counters', 'stores'])('the CRD of %s keeps its fields', (name) => {
  const facts = (text: string) => factsOf(parse(text).spec.versions[0].schema.openAPIV3Schema);
  const path = `crds/${name}.yaml`;
  expectNoneMissing(facts(releasedFile(path)), facts(readFileSync(`${ROOT}${path}`, 'utf8')));
});

test('every command keeps its flags and their variables', () => {
  const flagsOf = (command: Command, parent = ''): string[] => {
    const path = `${parent} ${command.name()}`;
    const names = command.options.flatMap(({ long, short, envVar }) => [long, short, envVar]);
    return [
      path,
      ...names.flatMap((name) => (name ? `${path} ${name}` : [])),
      ...command.commands.flatMap((child) => flagsOf(child, path)),
    ];
  };
  expectNoneMissing(flagsOf(released.createProgram()), flagsOf(createProgram()));
});

test('the client keeps its names', () => {
  const methodsOf = (object: object) => Object.getOwnPropertyNames(Object.getPrototypeOf(object));
  const namesOf = ({ client }: Version) => {
    using app = new client.Tallylock({ address: 'unix:unused' });
    const parts = Object.entries({ app, locks: app.locks, counters: app.counters });
    const methods = parts.flatMap(([name, part]) => methodsOf(part).map((m) => `${name}.${m}`));
    return [...Object.keys(client), ...methods];
  };
  expectNoneMissing(namesOf(RELEASED), namesOf(CURRENT));
});

test("dev opens the released version's data folder, and answers the same JSON", async () => {
  const folder = mkdtempSync(join(tmpdir(), 'tallylock-released-'));
  const flags = ['--data-dir', folder, '--store-port', '0', ...FREE_PORTS];
  const request = { counter: 'projects', key: 'acme', amount: '2', ttl: '600.5s' };
  async function add({ cli }: Version, id: string) {
    const dev = await whenReady(startNode([cli, 'dev', ...flags]));
    try {
      const url = `http://127.0.0.1:${dev.ports.http}/tallylock.v1.CounterService/Add`;
      const headers = { 'content-type': 'application/json' };
      const body = JSON.stringify({ ...request, id });
      return await (await fetch(url, { method: 'POST', headers, body })).json();
    } finally {
      await dev.stop();
    }
  }
  try {
    const before = (await add(RELEASED, 'one')) as object;
    expect(before).toMatchObject({ status: 'ADD_STATUS_ADMITTED', used: '2' });
    expect(await add(CURRENT, 'two')).toMatchObject({ ...before, used: '4' });
  } finally {
    rmSync(folder, { recursive: true });
  }
});
