// The sweep works through the index of what is due: entries that the stream did not finish,
// reservations that lapsed, and keys whose counts were left apart. Any number may run at once.
import { TallylockError } from '../../errors.ts';
import { retry } from '../../retry.ts';
import type { Item, ItemKey } from '../../table.ts';
import type { CounterPorts, SweepOptions, SweepReport } from '../api.ts';
import { heal } from './heal.ts';
import { applyHints } from './hints.ts';
import { DUE_INDEX, DUE_PKS, dueAtOf, isEventualKey, locate } from '../items/layout.ts';
import { STREAM_GRACE_MS } from '../limits.ts';
import { inParallel } from '../writing/rounds.ts';

const ROWS_PER_PAGE = 100;
const HEALS_AT_ONCE = 8;
const MAX_LOGGED = 20;

/** Covers the width of the writer's and the sweeper's bounds on store time. */
const EAGER_SLACK_MS = 5_000;

export async function sweep(ports: CounterPorts, options: SweepOptions = {}): Promise<SweepReport> {
  const { eager = false, budgetMs = 20_000, signal } = options;
  const { clock, log } = ports.runtime;
  const deadline = clock.now() + budgetMs;
  const hasTime = (): boolean => clock.now() < deadline && !signal?.aborted;
  const now = ports.storeClock.now().earliest;
  const horizon = eager ? now + STREAM_GRACE_MS + EAGER_SLACK_MS : now;
  const report = { backlog: 0, oldestMs: 0, finished: 0, healed: 0, failed: 0, complete: true };
  const fail = ({ pk, sk }: ItemKey, error: unknown): void => {
    if (error instanceof TallylockError && error.code === 'deadline_exceeded') {
      report.complete = false;
    } else if (report.failed++ < MAX_LOGGED) {
      log.error({ pk, sk, err: error }, 'the sweep could not finish an item');
    }
  };

  for await (const rows of dueRows(ports, horizon)) {
    if (!hasTime()) return { ...report, complete: false };
    const entries = rows.filter((row) => !isEventualKey(row));
    for (const row of entries) {
      const lateMs = now - (dueAtOf(row) ?? now);
      if (lateMs >= 0) report.backlog++;
      report.oldestMs = Math.max(report.oldestMs, lateMs);
    }
    const failures = await applyHints(ports, entries, deadline - clock.now(), signal);
    entries.forEach((row, position) => {
      if (failures.has(position)) fail(row, failures.get(position));
      else report.finished++;
    });
    await inParallel(rows.filter(isEventualKey), HEALS_AT_ONCE, async (row) => {
      try {
        if (!hasTime()) report.complete = false;
        else if (await heal(ports, locate(row))) report.healed++;
      } catch (error) {
        fail(row, error);
      }
    });
  }
  return report;
}

/** A page from every partition at a time, so that one key's entries share transactions. */
async function* dueRows(
  { runtime, table }: CounterPorts,
  horizon: number,
): AsyncGenerator<(Item & ItemKey)[]> {
  let cursors: { pk: string; after?: Item }[] = DUE_PKS.map((pk) => ({ pk }));
  while (cursors.length > 0) {
    const pages = await Promise.all(
      cursors.map(async ({ pk, after }) => {
        const query = { index: DUE_INDEX, pk, after, limit: ROWS_PER_PAGE };
        const { items, next } = await retry(runtime, () => table.query(query));
        const due = items.filter((row) => (dueAtOf(row) ?? 0) <= horizon);
        return { due, more: next && due.length === items.length ? [{ pk, after: next }] : [] };
      }),
    );
    const rows = pages.flatMap(({ due }) => due as (Item & ItemKey)[]);
    if (rows.length > 0) yield rows;
    cursors = pages.flatMap(({ more }) => more);
  }
}
