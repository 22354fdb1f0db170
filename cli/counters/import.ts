// `counters import`: loads a file of existing resources, and with `--prune` removes the rest.
import { createInterface } from 'node:readline/promises';
import { Reconciler, type Wanted } from '../../core/counters/adoption/reconcile.ts';
import type { CounterOptions } from '../../core/counters/api.ts';
import { placeAsked } from '../../core/counters/periods/place.ts';
import { defineCounter } from '../../core/counters/requests.ts';
import { chunks, inParallel } from '../../core/counters/writing/rounds.ts';
import { quote, TallylockError } from '../../core/errors.ts';
import { invalid } from '../../core/input.ts';
import { sleep } from '../../core/runtime.ts';
import { ROUGH_MS, SEARCH_STEP_MS, type StoreClock } from '../../core/store-clock.ts';
import { keepHeapSmall } from '../../sidecar/heap.ts';
import { type OutputFormat } from '../output.ts';
import { note } from './note.ts';
import { entryPages, keyPages } from './connect.ts';
import { withImportFile, type ImportFile } from './file/import-file.ts';
import { namesLimit } from './file/row.ts';
import type { SortedRows } from './file/sorted-rows.ts';
import { ImportReport } from './import-report.ts';
import { storeCalls, withStore } from './store.ts';

export interface ImportOptions {
  readonly file: string;
  readonly store: string;
  readonly output: OutputFormat;
  readonly prune?: boolean;
  readonly dryRun?: boolean;
  readonly yes?: boolean;
  readonly asOf?: number;
}

const KEYS_AT_ONCE = 8;
const IDS_AT_ONCE = 495;
const PROGRESS_EVERY_MS = 2_000;
const CLOCK_SEARCH_MS = 1_500;

type Apply = (key: string, wanted: readonly Wanted[]) => Promise<void>;

export async function importEntries(counter: string, options: ImportOptions): Promise<void> {
  const startedAt = Date.now();
  keepHeapSmall();
  if ((options.asOf ?? 0) > startedAt) throw invalid('--as-of is in the future');
  await withStore(options.store, async (ports) => {
    const definition = await defineCounter(ports.catalog, counter, 'Quota');
    await withImportFile(options.file, async (file) => {
      await checkIntent(counter, file, options);
      const stated = options.asOf ?? file.modifiedAt ?? startedAt;
      const asOf = Math.min(startedAt, stated);
      const takenAt = await earliestInStoreTime(stated, startedAt, ports);
      const place = placeAsked(ports, definition, '');
      if (place.period && inStoreTime(asOf, ports.storeClock) < place.period.start) {
        throw fromEarlierPeriod(counter, asOf);
      }
      const reconciler = new Reconciler(ports, { takenAt, dryRun: options.dryRun });
      const report = new ImportReport({ ...options, counter, asOf, rows: file.rows.size });
      const apply: Apply = async (key, wanted) => {
        for (const chunk of chunks(wanted, IDS_AT_ONCE)) {
          report.count(key, await reconciler.reconcile({ counter: place.counter, key }, chunk));
        }
      };
      const timer = setInterval(() => report.showProgress(), PROGRESS_EVERY_MS);
      try {
        await load(file.rows, apply);
        if (options.prune) await prune(ports, counter, place.period?.start, file.rows, apply);
      } catch (error) {
        report.showProgress();
        note('the import stopped; the same command goes on from here');
        throw error;
      } finally {
        clearInterval(timer);
      }
      report.show();
    });
  });
}

async function checkIntent(
  counter: string,
  file: ImportFile,
  options: ImportOptions,
): Promise<void> {
  const { prune: pruning, asOf, dryRun, yes } = options;
  const others = file.unread.filter((name) => !namesLimit(name));
  if (others.length > 0) {
    note(`a row without an amount counts 1; not read: ${others.map(quote).join(', ')}`);
  }
  for (const name of file.unread.filter(namesLimit)) {
    note(`${quote(name)} is not read; give each key its own with "tallylock counters set-limit"`);
  }
  if (file.lacksAmount !== undefined) {
    note(`some rows have no amount, and count 1 each; the first is on line ${file.lacksAmount}`);
  }
  if (!pruning) {
    if (file.rows.size === 0) note('the file has no rows');
    return;
  }
  if (file.rows.size === 0 && !dryRun && !yes) {
    const danger = `the file has no rows, so --prune would remove every entry of ${quote(counter)}`;
    if (!(await agrees(`${danger}. Go on? [y/N] `))) {
      throw new TallylockError('failed_precondition', `${danger}; add --yes if you mean that`);
    }
  }
  if (asOf === undefined && file.modifiedAt === undefined) {
    throw invalid(
      '--prune must know when the rows were taken, and a pipe has no date; give --as-of',
    );
  }
}

async function agrees(question: string): Promise<boolean> {
  if (!process.stdin.isTTY) return false;
  const terminal = createInterface({ input: process.stdin, output: process.stderr });
  const answer = await terminal.question(question).catch(() => '');
  terminal.close();
  return /^y(es)?$/i.test(answer.trim());
}

/** Corrects for this machine's clock, as far as that is known to be wrong. */
function inStoreTime(time: number, storeClock: StoreClock): number {
  const { earliest, latest } = storeClock.now();
  const now = Date.now();
  return now > latest || now < earliest ? time + earliest - now : time;
}

/**
 * The earliest that a time can mean, whether it was read from this machine's clock or from a right
 * one. On a right clock it is the same in every run, so that of two files the newer one wins.
 */
async function earliestInStoreTime(
  time: number,
  startedAt: number,
  { runtime: { clock }, storeClock }: CounterOptions,
): Promise<number> {
  // The catalog's polls are narrowing the store's time meanwhile.
  const giveUpAt = clock.now() + CLOCK_SEARCH_MS;
  while (storeClock.rough && clock.now() < giveUpAt) await sleep(clock, SEARCH_STEP_MS);
  const { earliest } = storeClock.now();
  const mostAheadMs = Date.now() - earliest;
  return Math.min(time - Math.max(ROUGH_MS, mostAheadMs), startedAt - mostAheadMs);
}

function fromEarlierPeriod(counter: string, asOf: number): TallylockError {
  return new TallylockError(
    'failed_precondition',
    `the file is from ${new Date(asOf).toISOString()}, before the present period of ${quote(counter)} ` +
      'began, and would be charged to this one; give --as-of now if you mean that',
  );
}

async function load(rows: SortedRows, apply: Apply): Promise<void> {
  for await (const page of rows.pages()) {
    const byKey = new Map<string, Wanted[]>();
    for (const { key, id, amount } of page) {
      if (!byKey.has(key)) byKey.set(key, []);
      byKey.get(key)?.push({ id, amount });
    }
    await inParallel(byKey, KEYS_AT_ONCE, ([key, wanted]) => apply(key, wanted));
  }
}

async function prune(
  ports: CounterOptions,
  counter: string,
  at: number | undefined,
  rows: SortedRows,
  apply: Apply,
): Promise<void> {
  const calls = storeCalls(ports);
  for await (const keys of keyPages(calls, { counter, at })) {
    await inParallel(keys, KEYS_AT_ONCE, async ({ key }) => {
      for await (const entries of entryPages(calls, { counter, key, at })) {
        const surplus = await rows.lacking(
          key,
          entries.map(({ id }) => id),
        );
        await apply(
          key,
          surplus.map((id) => ({ id, amount: 0n })),
        );
      }
    });
  }
}
