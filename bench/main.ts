// `npm run bench`: prints Markdown, and exits with 1 when a target is missed.
import { writeFileSync } from 'node:fs';
import { cpus, totalmem } from 'node:os';

import { Argument, Command } from 'commander';

import { parseInteger } from '../cli/options.ts';
import { drawChart } from './chart.ts';
import { isMet, type Findings } from './figures.ts';
import { LATENCY_MS } from './lab.ts';
import { formatFigures, formatTargets } from './report.ts';
import { adds } from './scenarios/adds.ts';
import { backlog } from './scenarios/backlog.ts';
import { batches } from './scenarios/batches.ts';
import { contended } from './scenarios/contended.ts';
import { modelledHotKey, modelledLine } from './scenarios/fleet.ts';
import { footprint } from './scenarios/footprint.ts';
import { growth } from './scenarios/growth.ts';
import { handOver } from './scenarios/hand-over.ts';
import { holds } from './scenarios/holds.ts';
import { importing } from './scenarios/import.ts';
import { millionKeys } from './scenarios/million-keys.ts';
import { tally } from './scenarios/tally.ts';
import { uncontended } from './scenarios/uncontended.ts';

const USUAL = {
  uncontended,
  batches,
  contended,
  'hand-over': handOver,
  adds,
  backlog,
  tally,
  holds,
  footprint,
  growth,
};
const SCENARIOS = {
  ...USUAL,
  'million-keys': millionKeys,
  import: importing,
  'modelled-line': modelledLine,
  'modelled-hot-key': modelledHotKey,
};

type Name = keyof typeof SCENARIOS;

async function bench(names: Name[], { runs, chart }: { runs: number; chart?: string }) {
  const [cores, memoryGib] = [cpus(), Math.round(totalmem() / 2 ** 30)];
  console.log(
    `${cores.length} cores of ${cores[0]?.model}, ${memoryGib} GiB, Node ${process.version}; ` +
      `${LATENCY_MS} ms added to each request; median (lowest–highest) of ${runs} runs`,
  );
  const all: Findings[] = [];
  for (const name of names) {
    const startedAt = performance.now();
    // One that fails must not cost the results of the others.
    const findings = await SCENARIOS[name](runs).catch((error: unknown) => {
      console.error(`\n## ${name} failed\n\n`, error);
      process.exitCode = 1;
    });
    if (!findings) continue;
    const seconds = Math.round((performance.now() - startedAt) / 1000);
    console.log(`\n## ${name} (${seconds} s)\n\n${formatFigures(findings.table)}`);
    all.push(findings);
  }
  const targets = all.flatMap((findings) => findings.targets);
  console.log(`\n## targets\n\n${formatTargets(targets)}`);
  if (chart) writeFileSync(chart, drawChart(all.flatMap(({ panels = [] }) => panels)));
  if (!targets.every(isMet)) process.exitCode = 1;
}

process.env.AWS_EC2_METADATA_DISABLED = 'true';

await new Command('npm run bench --')
  .description('measures Tallylock beside its peers, on an emulator behind a delaying proxy')
  .addArgument(
    new Argument('[scenarios...]', 'what to measure')
      .choices(Object.keys(SCENARIOS))
      .default(Object.keys(USUAL), 'all that come before million-keys'),
  )
  .option('--runs <count>', 'how often to measure each figure', parseInteger(1, 99), 3)
  .option('--chart <file>', 'draw the comparisons as SVG')
  .action(bench)
  .parseAsync();
