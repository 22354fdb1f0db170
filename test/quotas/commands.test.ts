// The counter commands as processes.
import { mkdtempSync, readdirSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, beforeAll, expect, test } from '@jest/globals';
import { replacement } from '../../core/counters/items/entry.ts';
import { runCli, startCli } from '../rig/processes.ts';
import { manifest, startStack, type Stack } from '../rig/stack.ts';

const folder = mkdtempSync(join(tmpdir(), 'tallylock-commands-'));
const file = join(folder, 'rows.csv');
let stack: Stack;

beforeAll(async () => {
  const names = ['loaded', 'copy', 'resumed', 'untouched', 'skewed'];
  stack = await startStack({
    manifests: [
      ...names.map((name) => manifest('Counter', name, { limit: 10 })),
      manifest('Counter', 'seats', { limit: 10, plans: { pro: 100, old: 5 } }),
      manifest('Counter', 'noted', { plans: { pro: 100 } }),
      manifest('Counter', 'monthly', { period: 'Month' }),
    ],
  });
});

afterAll(async () => {
  await stack.close();
  rmSync(folder, { recursive: true });
});

const run = (line: string, input?: string) =>
  runCli(['counters', ...line.split(' ')], { env: stack.env, input });

function load(counter: string, text: string, flags = '') {
  writeFileSync(file, text);
  return run(`import ${counter} -f ${file} ${flags}`.trim());
}

test('an export imports back unchanged, and --prune shows and removes the differences', async () => {
  const csv = "key,id,amount\n'=1+1,007,40\nacme,a,1\nacme,b,2\n";
  expect(await load('loaded', csv)).toMatchObject({
    code: 0,
    stderr: expect.stringContaining('3 of 3 rows'),
  });
  const lines = (await run('export loaded -o json')).stdout;
  expect(lines).toContain('{"key":"=1+1","id":"007","amount":40}\n');
  await run('import copy -f -', lines);
  expect((await run('export copy')).stdout).toBe(csv);

  const smaller = 'key,id,amount\nacme,a,5\nacme,c,1\n';
  expect((await load('loaded', smaller, '--prune --dry-run')).stdout).toBe(
    [
      'CHANGE  KEY   ID   STORED  FILE',
      'remove  =1+1  007  40      -',
      'resize  acme  a    1       5',
      'remove  acme  b    2       -',
      'add     acme  c    -       1',
      '',
      'ROWS  ADDED  RESIZED  REMOVED  KEPT  UNCHANGED',
      '2     1      1        2        0     0\n',
    ].join('\n'),
  );
  const pruned = await load('loaded', smaller, '--prune -o json');
  expect(JSON.parse(pruned.stdout)).toMatchObject({ added: 1, resized: 1, removed: 2 });
  expect((await run('export loaded')).stdout).toBe(smaller);
});

test.each([
  ['a little fast', 200],
  ['slow', -180_000],
])(
  '--prune keeps an add made just after --as-of, on a clock that is %s',
  async (_, clockShiftMs) => {
    const of = { counter: 'skewed', key: `${clockShiftMs}` };
    const takenAt = Date.now() - 600_000;
    for (const [id, at] of Object.entries({ before: takenAt - 10_000, after: takenAt + 1 })) {
      const entry = { id, at, amount: 1n, writer: 'app', ticket: 1, counted: false, inherited: 0n };
      await stack.direct.counters.write(
        replacement(of, undefined, { ...entry, state: 'admitted' }),
      );
    }
    await run('sweep');
    // A time that is too late can come from this machine, and a right one from the database.
    const asOf = new Date(takenAt + Math.max(0, clockShiftMs)).toISOString();
    const line = `counters import skewed -f - --prune --yes --as-of ${asOf}`;
    await runCli(line.split(' '), { env: stack.env, input: 'key,id\n', clockShiftMs });
    expect((await run(`export skewed -- ${of.key}`)).stdout).toMatch(
      /^key,id,amount\n.*,after,1\n$/,
    );
  },
);

test('a bad row, an empty file or an undated pipe writes nothing', async () => {
  await load('untouched', 'key,id\nacme,a\n');
  const writes = stack.proxy.inject({ kind: 'delay', wait: 0, on: { write: true } });
  const refusals = [
    [
      await load('untouched', 'key;id;amount\nacme;b;1\nacme;c;1.000'),
      'line 3: amount "1.000" is ambiguous',
    ],
    [await load('untouched', 'key,id\n', '--prune'), 'add --yes'],
    [await run('import untouched -f - --prune', 'key,id\nacme,b'), 'give --as-of'],
    [
      await load('monthly', 'key,id\nacme,b', '--as-of 2020-01-01T00:00Z'),
      'before the present period',
    ],
  ] as const;
  for (const [exit, text] of refusals)
    expect(exit).toMatchObject({ code: 1, stderr: expect.stringContaining(text) });
  expect(writes.hits).toEqual([]);
  await writes.clear();
  expect(JSON.parse((await load('untouched', '', '--prune --yes -o json')).stdout).removed).toBe(1);
});

test('an interrupted import leaves no files behind, and its repeat ends exact', async () => {
  writeFileSync(file, `key,id\n${Array.from({ length: 250 }, (_, n) => `acme,${n}\n`).join('')}`);
  const held = stack.proxy.inject({
    kind: 'partition',
    on: { operation: 'TransactWriteItems' },
    skip: 2,
  });
  const env = { ...stack.env, TMPDIR: folder };
  const running = startCli(['counters', 'import', 'resumed', '-f', file], { env });
  await held.struck;
  await running.stop('SIGINT');
  await held.clear();
  expect(readdirSync(folder)).toEqual(['rows.csv']);
  const { added, unchanged } = JSON.parse((await run(`import resumed -f ${file} -o json`)).stdout);
  expect([added > 0, unchanged > 0, added + unchanged]).toEqual([true, true, 250]);
  expect(JSON.parse((await run('audit resumed -o json')).stdout)).toMatchObject([
    { verdict: 'exact', total: '250' },
  ]);
});

test('a plan that an import leaves out, or set-limit clears, is named', async () => {
  const { stderr } = await load('noted', 'key,id,amount,Plan,city\nacme,earlier,4,pro,Oslo\n');
  expect(stderr).toContain('"Plan" is not read; give each key its own with');
  expect(stderr).not.toContain('city');
  expect(await run('set-limit noted acme')).toMatchObject({
    code: 0,
    stderr: expect.stringContaining('plan or number was cleared'),
  });
});

test.each([
  [
    'key,id,amount\nacme,a,4\nacme,b,\nacme,c,\n',
    'no amount, and count 1 each; the first is on line 3',
  ],
  ['{"key":"acme","id":"a","amount":null}\n{"key":"acme","id":"b","amount":4}\n', 'on line 1'],
  ['', 'the file has no rows'],
])('an import points out the gaps of %j', async (text, note) => {
  expect(await load('noted', text, '--dry-run')).toMatchObject({
    code: 0,
    stderr: expect.stringContaining(note),
  });
});

test('an import in which no row has an amount draws no note', async () => {
  const { code, stderr } = await load('noted', 'key,id\nacme,a\n', '--dry-run');
  expect([code, stderr]).toEqual([0, expect.not.stringContaining('amount')]);
});

test('top shows the fullest first and a plan that is gone, through a sidecar too', async () => {
  const { address } = await stack.startSidecar();
  const viaSidecar = (line: string) =>
    runCli(['counters', ...line.split(' '), '--address', address]);
  await load('seats', 'key,id,amount\nbig,a,50\nfull,a,12\nfull,b,1\nlegacy,a,7\n');
  expect((await viaSidecar('set-limit seats big --plan pro')).stdout).toMatch(
    /PLAN\nseats +big +50 +100 .* pro\n/,
  );
  await run('set-limit seats legacy --plan old');
  expect((await viaSidecar('remove seats full b')).stdout).toBe('Removed "b".\n');
  await run('sweep');
  expect(JSON.parse((await viaSidecar('top seats --max-keys 1 -o json')).stdout)).toMatchObject([
    { key: 'legacy' },
  ]);
  await stack.apply(manifest('Counter', 'seats', { limit: 10, plans: { pro: 100 } }));
  expect((await run('top seats')).stdout).toBe(
    [
      'KEY     PLAN           USED  LIMIT  SHARE  USE',
      'full    -              12    10     120%   ████████████████████ over',
      'legacy  old (removed)  7     10     70%    ██████████████░░░░░░',
      'big     pro            50    100    50%    ██████████░░░░░░░░░░\n',
    ].join('\n'),
  );
});

test('--at reads, exports and audits one period', async () => {
  await load('monthly', 'key,id\nacme,a\n');
  const earlier = new Date(Date.now() - 40 * 86_400_000).toISOString();
  expect((await run(`export monthly --at ${earlier}`)).stdout).toBe('key,id,amount\n');
  expect((await run('export monthly acme')).stdout).toBe('key,id,amount\nacme,a,1\n');
  expect((await run('audit monthly')).stdout).toMatch(/monthly@\d{4}-\d\d +acme +1 .* exact/);
  expect(await run('get monthly acme --at 2026-02-30T00:00Z')).toMatchObject({ code: 2 });
});
