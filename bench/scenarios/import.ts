// `counters import` loads a file, and one ten times as long, while an app adds to the same Counter.
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';

import { Tallylock } from '../../client/index.ts';
import { awsEnvironment } from '../../test/rig/aws.ts';
import { ROOT, startNode, type Running } from '../../test/rig/processes.ts';
import { COUNTERS, SMALL_LIMIT, STORE } from '../app/names.ts';
import { ratio, Samples, sum, type Findings } from '../figures.ts';
import { Lab } from '../lab.ts';
import { usageOf } from '../usage.ts';

const SIZES = [10_000, 100_000] as const;
const ROWS_PER_TENANT = 50;
const LIVE_EVERY_MS = 100;

const HEADERS = {
  rate: 'rows a second',
  seconds: 'seconds',
  cpu: 'CPU seconds',
  peakMb: 'peak MB',
  live: 'live adds',
  over: 'admitted past the limit',
  inexact: 'keys not exact',
};

export async function importing(runs: number): Promise<Findings> {
  const samples = new Samples(HEADERS);
  const [few, many] = SIZES.map((rows) => `${rows.toLocaleString('en')} rows`) as [string, string];
  const folder = mkdtempSync(join(tmpdir(), 'tallylock-bench-'));
  try {
    for (let run = 0; run < runs; run++) {
      samples.add(few, await Lab.use((lab) => measure(lab, folder, SIZES[0])));
      samples.add(many, await Lab.use((lab) => measure(lab, folder, SIZES[1])));
    }
  } finally {
    rmSync(folder, { recursive: true });
  }
  const growth = (figure: 'seconds' | 'peakMb') =>
    ratio(samples.of(many, figure), samples.of(few, figure));
  return {
    table: samples.table(),
    targets: [
      { what: 'Import: time for ten times the rows', values: growth('seconds'), atMost: 12 },
      { what: 'Import: memory for ten times the rows', values: growth('peakMb'), atMost: 2 },
      { what: 'Import: live adds past the limit', values: samples.of(many, 'over'), atMost: 0 },
      {
        what: 'Import: keys that the audit finds not exact',
        values: samples.of(many, 'inexact'),
        atMost: 0,
      },
    ],
  };
}

/** Half of the rows belong to one tenant, and the rest to small ones. */
async function measure(
  lab: Lab,
  folder: string,
  rows: number,
): Promise<Record<keyof typeof HEADERS, number>> {
  const file = join(folder, 'rows.csv');
  const keyOf = (n: number): string =>
    n % 2 ? 'big' : `tenant-${Math.floor(n / 2 / ROWS_PER_TENANT)}`;
  writeFileSync(
    file,
    `key,id\n${Array.from({ length: rows }, (_, n) => `${keyOf(n)},r-${n}\n`).join('')}`,
  );
  const command = (...args: string[]): Running =>
    startNode([`${ROOT}dist/cli/main.js`, 'counters', ...args, '--store', STORE, '-o', 'json'], {
      env: awsEnvironment(lab.endpoint, 'command'),
    });
  const app = new Tallylock({ address: (await lab.startSidecar()).address });

  const startedAt = performance.now();
  const running = command('import', COUNTERS.small, '-f', file);
  const usage = usageOf(running.child.pid);
  const found = { cpu: 0, peakMb: 0, live: 0, over: 0 };
  while (running.child.exitCode === null && running.child.signalCode === null) {
    try {
      found.peakMb = usage.peakMb() || found.peakMb;
      found.cpu = Math.max(found.cpu, usage.cpuMs() / 1000);
    } catch {
      // A thread ended between the listing and the reading.
    }
    for (const key of ['big', 'tenant-0']) {
      const { admitted, used } = await app.counters.add(
        COUNTERS.small,
        key,
        `live-${found.live++}`,
      );
      if (admitted && used > SMALL_LIMIT) found.over++;
    }
    // Drops the proxy's record of requests.
    await lab.meter(() => sleep(LIVE_EVERY_MS));
  }
  const seconds = (performance.now() - startedAt) / 1000;
  app.close();
  const { stdout, stderr } = await running.exited;
  if (!stdout || JSON.parse(stdout).added !== rows) throw new Error(`the import failed: ${stderr}`);

  // Streams are off, so the sweep counts the live adds.
  await command('sweep').exited;
  const audit = await command('audit').exited;
  if (audit.code !== 0) console.error(audit.stderr.replace(/^audited .*\n/gm, ''));
  const audited: { verdict: string; entries: number }[] = JSON.parse(audit.stdout || '[]');
  const whole = audited.filter(
    ({ verdict, entries }) => verdict === 'exact' && entries >= ROWS_PER_TENANT,
  );
  const inexact = 1 + rows / 2 / ROWS_PER_TENANT - whole.length;
  if (inexact === 0 && sum(audited.map(({ entries }) => entries)) < rows)
    throw new Error('rows are missing');
  return { ...found, rate: rows / seconds, seconds, inexact };
}
