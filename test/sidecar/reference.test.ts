// The reference pages against the contracts that they describe.
import { readFileSync } from 'node:fs';
import { expect, test } from '@jest/globals';
import { variableName } from '../../cli/environment.ts';
import { createProgram } from '../../cli/program.ts';
import { Dapr } from '../../proto/gen/dapr/proto/runtime/v1/dapr_pb.ts';
import { CounterService } from '../../proto/gen/tallylock/v1/counter_pb.ts';
import { LockService } from '../../proto/gen/tallylock/v1/lock_pb.ts';
import { SidecarService } from '../../proto/gen/tallylock/v1/sidecar_pb.ts';
import { ROOT } from '../rig/processes.ts';

/** The cells of each table row under a heading. */
function rows(page, heading) {
  const section = readFileSync(`${ROOT}docs/${page}`, 'utf8').split(`\n## ${heading}\n`)[1];
  const lines = section.split('\n## ')[0].match(/^\| `.*/gm);
  return lines.map((line) => line.split('|').slice(1, -1));
}

const words = (cell) => [...cell.matchAll(/`(.*?)`/g)].map(([, word]) => word);
const fields = (message) => message.fields.map(({ jsonName }) => jsonName);

test.each([LockService, CounterService, SidecarService])(
  'api.md has the calls and fields of $name',
  (service) => {
    const table = rows('api.md', service.name).map((row) => row.map(words));
    expect(table.filter((row) => row.length === 3)).toEqual(
      service.methods.map(({ name, input, output }) => [[name], fields(input), fields(output)]),
    );
    const outcomes = service.file.enums
      .filter(({ name }) => name !== 'LockMode')
      .flatMap(({ values }) => values.slice(1).map(({ name }) => name));
    expect(table.filter((row) => row.length === 2).flatMap(([name]) => name)).toEqual(outcomes);
  },
);

test("api.md has Dapr's calls", () => {
  const documented = rows('api.md', "Dapr's lock API").flatMap(([name]) => words(name));
  expect(documented).toEqual(Dapr.methods.map(({ name }) => name));
});

test('operations.md has the flags of sidecar and dev, with their variables and defaults', () => {
  const options = createProgram()
    .commands.filter((command) => ['sidecar', 'dev'].includes(command.name()))
    .flatMap((command) => command.options);
  const documented = rows('operations.md', 'Flags');
  const flagOf = ([flag]) => /--[\w-]+/.exec(flag)[0];
  expect(new Set(documented.map(flagOf))).toEqual(new Set(options.map(({ long }) => long)));
  for (const option of options) {
    const [, variable, fallback] = documented.find((row) => flagOf(row) === option.long);
    expect(words(variable)).toEqual([variableName(option)]);
    expect(fallback).toContain(String(option.defaultValueDescription ?? option.defaultValue ?? ''));
  }
});
