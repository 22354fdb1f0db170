// npm run simulate -- --seeds 1000 --from 1
import { Command, InvalidArgumentError, Option } from 'commander';
import { SCENARIOS } from './fleet/run.ts';
import { PARTS, runSeed, type Part, type RunOptions } from './run-seed.ts';
import { FAULTS } from './world/faults.ts';

function wholeNumber(text: string): number {
  if (/^[1-9]\d{0,8}$/.test(text)) return Number(text);
  throw new InvalidArgumentError('Give a whole number from 1 to 999999999.');
}

const options = new Command('simulate')
  .description('Runs core/ on virtual time, through faults, and checks every promise.')
  .option('--seeds <count>', 'how many seeds to run', wholeNumber, 1000)
  .option('--from <seed>', 'the first seed', wholeNumber, 1)
  .addOption(
    new Option('--only <part>', 'run one part; by default, all but fleet').choices(
      Object.keys(PARTS),
    ),
  )
  .addOption(
    new Option('--scenario <name>', 'run one fleet scenario')
      .choices(SCENARIOS.map(({ name }) => name))
      .implies({ only: 'fleet' }),
  )
  .addOption(
    new Option('--full', 'run the fleet at its largest, without faults').implies({ only: 'fleet' }),
  )
  .option('--history', 'print every history, not only that of the first failure')
  .parse()
  .opts<{ seeds: number; from: number; only?: Part } & RunOptions>();

const parts: Part[] = options.only ? [options.only] : ['locks', 'counters', 'quotas'];
const choice = [options.scenario && ` --scenario ${options.scenario}`, options.full && ' --full'];
const figures = new Map<string, number[]>();
const reached = new Map<string, { times: number; seeds: Set<number> }>();
const failed = new Set<number>();

// The faults of a run are errors, and their stacks would take a tenth of its time.
if (options.seeds > 1) Error.stackTraceLimit = 0;

for (let seed = options.from; seed < options.from + options.seeds; seed++) {
  for (const part of parts) {
    const world = await runSeed(part, seed, { ...options, history: false });
    for (const [name, value] of world.figures)
      figures.set(name, [...(figures.get(name) ?? []), value]);
    for (const [name, times] of world.reached) {
      const total = reached.get(name) ?? { times: 0, seeds: new Set() };
      reached.set(name, { times: total.times + times, seeds: total.seeds.add(seed) });
    }
    const broken = world.violations.length > 0;
    // A fleet's history is too long to print unasked.
    if (options.history || (broken && failed.size === 0 && part !== 'fleet')) {
      console.log((await runSeed(part, seed, { ...options, history: true })).history?.join('\n'));
    }
    if (!broken) continue;
    failed.add(seed);
    for (const { promise, message } of world.violations.slice(0, 3)) {
      console.log(`FAILED seed ${seed} (${part}) ${promise}: ${message}`);
    }
    console.log(
      `  replay: npm run simulate -- --only ${part} --from ${seed} --seeds 1${choice.join('')}`,
    );
  }
}

function printTable(title: string, names: readonly string[]): void {
  const row = (name: string, times: unknown, seeds: unknown): void =>
    console.log(name.padEnd(44) + String(times).padStart(10) + String(seeds).padStart(8));
  row(`\n${title} `, ' times'.padStart(11), 'seeds');
  for (const name of names)
    row(name, reached.get(name)?.times ?? 0, reached.get(name)?.seeds.size ?? 0);
}

function printFigures(): void {
  const row = (name: string, cells: readonly unknown[]): void =>
    console.log(name.padEnd(56) + cells.map((cell) => String(cell).padStart(8)).join(''));
  console.log();
  row('FIGURE', ['least', 'median', 'most']);
  for (const name of [...figures.keys()].sort()) {
    const values = figures.get(name)!.sort((a, b) => a - b);
    const shown = [values[0]!, values[values.length >> 1]!, values.at(-1)!];
    row(
      name,
      shown.map((value) => Number(value.toFixed(2))),
    );
  }
}

printTable('FAULT', FAULTS);
printTable('OUTCOME', [...reached.keys()].filter((name) => !FAULTS.some((f) => f === name)).sort());
if (figures.size > 0) printFigures();
console.log(`\n${options.seeds - failed.size} of ${options.seeds} seeds passed`);
process.exitCode = failed.size > 0 ? 1 : 0;
