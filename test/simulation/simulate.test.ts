// The simulator runs in a process of its own: it replaces globals, and is far slower inside Jest.
import { execFile } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { mutate, MUTANTS } from '../mutants/mutants.ts';
import { FAULTS } from './world/faults.ts';

const SIMULATE = fileURLToPath(new URL('simulate.ts', import.meta.url));
const PLANT = new URL('../mutants/plant.ts', import.meta.url).href;

function simulate(args: string, mutant?: string) {
  const options = { env: { ...process.env, MUTANT: mutant }, maxBuffer: 2 ** 26 };
  const command = [...(mutant ? ['--import', PLANT] : []), SIMULATE, ...args.split(' ')];
  return new Promise<{ code: unknown; output: string }>((resolve) => {
    execFile(process.execPath, command, options, (error, stdout, stderr) =>
      resolve({ code: error?.code ?? 0, output: stdout + stderr }),
    );
  });
}

const RARE_OUTCOMES = [
  'acquire: deadlock',
  'acquire: lost',
  'acquire: too-soon',
  'guarded write rejected',
  'key reopened',
  'publish: not held',
  'reader granted exclusive mode',
  'release: expired',
  'release: lost',
  'spec changed',
  'stream broken',
  'stream cancelled under explicitRelease',
  'stream ended: expired',
  'stream ended: max-hold',
  'stream ended: revoked',
  'stream ended: shutdown',
  'table restored',
  'Hybrid overshoot',
  'confirm: lapsed',
  'outage longer than the stream',
  'race to fill a limit',
  'sweep healed a count',
  'addAll: limit-reached',
  'resize: limit-reached',
  'charged in 2027-03',
  'charged in 2027-04',
  'import: keep',
  'import: remove',
];

test('250 seeds keep every promise, and reach every fault and rare outcome', async () => {
  const { code, output } = await simulate('--seeds 250');
  expect(output.match(/^(FAILED| {2}replay).*/gm)).toBeNull();
  expect(output).toContain('250 of 250 seeds passed');
  expect(code).toBe(0);
  const reached = [...output.matchAll(/^(.+?) +[1-9]\d* +\d+$/gm)].map(([, name]) => name);
  expect([...FAULTS, ...RARE_OUTCOMES].filter((name) => !reached.includes(name))).toEqual([]);
}, 300_000);

test('a seed has the same history alone as after other seeds', async () => {
  const [alone, after] = await Promise.all([
    simulate('--history --from 7 --seeds 1'),
    simulate('--history --from 4 --seeds 4'),
  ]);
  const history = alone.output.slice(0, alone.output.indexOf('\nFAULT'));
  expect(history.split('\n').length).toBeGreaterThan(50);
  expect(after.output.includes(history)).toBe(true);
});

test('a failure prints its history, its seed and how to replay it', async () => {
  const mutant = 'a blind acquire does not ask whether the key is free';
  const { code, output } = await simulate('--only locks --seeds 20', mutant);
  expect(code).toBe(1);
  expect(output).toMatch(/^ +[\d.]+s sidecar-\d+ +← ask-\d+ acquire {status:"granted"/m);
  expect(output).toMatch(/^FAILED seed \d+ \(locks\) L1: /m);
  expect(output).toMatch(/replay: npm run simulate -- --only locks --from \d+ --seeds 1/);
});

test('a count of seeds that is no whole number is refused', async () => {
  const { code, output } = await simulate('--seeds 0');
  expect(code).toBe(1);
  expect(output).toContain('Give a whole number');
});

test('every mutant still fits the source, and one that does not says so', () => {
  for (const mutant of MUTANTS) {
    const source = readFileSync(mutant.file, 'utf8');
    expect(mutate(mutant, source)).not.toBe(source);
    expect(() => mutate(mutant, '')).toThrow(`"${mutant.name}" needs its pattern once`);
  }
});
