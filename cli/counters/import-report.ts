// What `counters import` found and did.
import type { Difference } from '../../core/counters/adoption/reconcile.ts';
import { formatJson, formatTable, print, type OutputFormat } from '../output.ts';
import { note } from './note.ts';

type Change = Difference['change'];

export interface ImportRun {
  readonly counter: string;
  readonly rows: number;
  readonly asOf: number;
  readonly output: OutputFormat;
  readonly prune?: boolean;
  readonly dryRun?: boolean;
}

/** Of each kind. The totals are always whole. */
const MAX_LISTED = 1_000;

export class ImportReport {
  readonly #run: ImportRun;
  readonly #startedAt = performance.now();
  readonly #totals: Record<Change, number> = { add: 0, resize: 0, remove: 0, keep: 0, none: 0 };
  readonly #listed: (Difference & { readonly key: string })[] = [];
  #rowsDone = 0;

  constructor(run: ImportRun) {
    this.#run = run;
  }

  count(key: string, differences: readonly Difference[]): void {
    const { prune, dryRun } = this.#run;
    for (const difference of differences) {
      const { change, amount } = difference;
      if (amount > 0n) this.#rowsDone++;
      else if (change === 'none') continue;
      const isNews = change !== 'none' && (change !== 'add' || prune || dryRun);
      if (++this.#totals[change] <= MAX_LISTED && isNews) this.#listed.push({ key, ...difference });
    }
  }

  showProgress(): void {
    const { rows, prune } = this.#run;
    const rate = Math.round((this.#rowsDone * 1000) / (performance.now() - this.#startedAt));
    const pruning = prune && this.#rowsDone === rows;
    const rest = pruning
      ? `and ${this.#totals.remove} counted but not in the file`
      : `${rate} a second`;
    note(`${this.#rowsDone} of ${rows} rows, ${rest}`);
  }

  show(): void {
    const { counter, rows, output, prune, dryRun = false } = this.#run;
    const {
      add: added,
      resize: resized,
      remove: removed,
      keep: kept,
      none: unchanged,
    } = this.#totals;
    const totals = { rows, added, resized, removed, kept, unchanged };
    const differences = this.#listed
      .sort((a, b) => a.key.localeCompare(b.key) || a.id.localeCompare(b.id))
      .map(({ change, key, id, stored, amount }) => ({ change, key, id, stored, file: amount }));
    const asOf = new Date(this.#run.asOf).toISOString();
    this.showProgress();
    if (output === 'json')
      return print(formatJson({ counter, dryRun, asOf, ...totals, differences }));

    const lines = differences.map((one) => [
      one.change,
      one.key,
      one.id,
      one.stored || '',
      one.file || '',
    ]);
    if (lines.length > 0)
      print(`${formatTable(['CHANGE', 'KEY', 'ID', 'STORED', 'FILE'], lines)}\n`);
    print(
      formatTable(
        Object.keys(totals).map((name) => name.toUpperCase()),
        [Object.values(totals)],
      ),
    );
    if (Math.max(prune || dryRun ? added : 0, resized, removed, kept) > MAX_LISTED) {
      note(`only the first ${MAX_LISTED} of each kind are listed`);
    }
    if (prune || kept > 0) {
      note(`kept: reservations, and what has changed since ${asOf}; --as-of sets that time`);
    }
    if (dryRun) note('this was a dry run, and nothing was written');
  }
}
