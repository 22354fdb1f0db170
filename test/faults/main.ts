// npm run test:faults -- [--minutes N] [--seed S]
import '../rig/environment.ts';

import { Command, InvalidArgumentError } from 'commander';

import { parseInteger } from '../../cli/options.ts';
import { formatTable } from '../../cli/output.ts';
import { faultRun } from './fault-run.ts';
import { judge } from './history.ts';

const MAX_SHOWN = 50;

function parseMinutes(text: string): number {
  if (Number(text) > 0 && Number(text) <= 1440) return Number(text);
  throw new InvalidArgumentError('Give a number above 0 and up to 1440.');
}

const { minutes, seed } = new Command('test:faults')
  .description('Run sidecars and a store under faults, and check that every promise was kept')
  .option('--minutes <number>', 'how long the faults go on', parseMinutes, 10)
  .option('--seed <number>', 'chooses the faults and the work', parseInteger(0, 2 ** 31 - 1), 1)
  .parse()
  .opts<{ minutes: number; seed: number }>();

// A missing judge is reported now, and not after the run.
judge({});
console.log(`Fault run of ${minutes} min with seed ${seed}`);
const report = await faultRun({ seed, durationMs: minutes * 60_000 });
const calls = Object.values(report.history).flatMap((subject) => subject.calls);
const counts = { ...report.counts, 'operations judged by Porcupine': calls.length };
const violations = [...report.violations, ...judge(report.history)];
console.log(
  formatTable(
    ['WHAT', 'TIMES'],
    Object.entries(counts).map(([what, times]) => [what, `${times}`]),
  ),
);
for (const violation of violations.slice(0, MAX_SHOWN)) console.log(violation);
console.log(
  violations.length > 0 ? `FAILED: ${violations.length} violations` : 'Every promise was kept.',
);
process.exitCode = violations.length > 0 ? 1 : 0;
