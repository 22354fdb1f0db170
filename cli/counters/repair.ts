// `counters audit` and `counters sweep`.
import type { CounterKey, InPeriod } from '../../core/counters/api.ts';
import { audit, quotaKeys, type AuditReport } from '../../core/counters/recovery/audit.ts';
import { placeAsked } from '../../core/counters/periods/place.ts';
import { describeKey, inParallel } from '../../core/counters/writing/rounds.ts';
import { sweep } from '../../core/counters/recovery/sweep.ts';
import { quote, TallylockError } from '../../core/errors.ts';
import { checkText, invalid, MAX_KEY_BYTES } from '../../core/input.ts';
import { withStore } from './store.ts';
import { formatDuration, formatJson, formatTable, print, type OutputFormat } from '../output.ts';
import { note } from './note.ts';

export interface RepairOptions extends InPeriod {
  readonly store: string;
  readonly output: OutputFormat;
  readonly repair?: boolean;
}

const KEYS_AT_ONCE = 4;
const PROGRESS_EVERY_MS = 2_000;
const SWEEP_BUDGET_MS = 600_000;

const HEADERS = [
  'COUNTER',
  'KEY',
  'ENTRIES',
  'SUM',
  'BEST-EFFORT',
  'EVENTUAL',
  'OVERDUE',
  'VERDICT',
];

export async function auditKeys(
  counter: string | undefined,
  key: string | undefined,
  { store, output, repair, at }: RepairOptions,
): Promise<void> {
  if (key !== undefined) checkText('key', key, MAX_KEY_BYTES);
  if (at !== undefined && counter === undefined) throw invalid('--at needs a counter');
  const keys: CounterKey[] = [];
  const reports: AuditReport[] = [];
  let failed = 0;
  let itemsRead = 0;
  const progress = (): void =>
    note(`audited ${reports.length + failed} of ${keys.length} keys, ${itemsRead} items read`);

  await withStore(store, async (ports) => {
    const definition = counter === undefined ? undefined : await ports.catalog.counter(counter);
    const type = definition?.type ?? 'Quota';
    if (type !== 'Quota') {
      const message = `Counter ${quote(counter ?? '')} is a ${type}; only a Quota has entries to audit`;
      throw new TallylockError('failed_precondition', message);
    }
    const timer = setInterval(progress, PROGRESS_EVERY_MS);
    try {
      const asked = definition && placeAsked(ports, definition, key ?? '', at);
      if (asked && key !== undefined) keys.push(asked);
      else for await (const of of quotaKeys(ports, asked?.counter)) keys.push(of);
      await inParallel(keys, KEYS_AT_ONCE, async (of) => {
        try {
          reports.push(await audit(ports, of, { repair, onProgress: (n) => (itemsRead += n) }));
        } catch (error) {
          if (!(error instanceof TallylockError)) throw error;
          failed++;
          note(`error: ${describeKey(of)}: ${error.message}`);
        }
      });
    } finally {
      clearInterval(timer);
    }
  });

  progress();
  reports.sort((a, b) => a.counter.localeCompare(b.counter) || a.key.localeCompare(b.key));
  print(output === 'json' ? formatJson(reports) : formatTable(HEADERS, reports.map(cellsOf)));
  const drifted = reports.filter(({ verdict }) => verdict === 'drift').length;
  if (drifted > 0) note(`drift on ${drifted} of them${repair ? '' : '; --repair corrects it'}`);
  if (drifted + failed > 0) process.exitCode = 1;
}

export async function sweepOnce({ store, output }: RepairOptions): Promise<void> {
  const options = { eager: true, budgetMs: SWEEP_BUDGET_MS };
  const report = await withStore(store, (ports) => sweep(ports, options));
  const { backlog, oldestMs, finished, healed, failed, complete } = report;
  const headers = ['BACKLOG', 'OLDEST', 'FINISHED', 'HEALED', 'FAILED'];
  const row = [backlog, formatDuration(oldestMs), finished, healed, failed];
  print(output === 'json' ? formatJson(report) : formatTable(headers, [row]));
  if (!complete) note('there is more to do; run it again');
  if (failed > 0 || !complete) process.exitCode = 1;
}

function cellsOf(report: AuditReport): (string | number | bigint)[] {
  const { counter, key, entries, total, bestEffort, eventual, overdue, verdict } = report;
  return [counter, key, entries, total, bestEffort, eventual, overdue, verdict];
}
