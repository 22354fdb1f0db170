// The sweep works through the index of what is due: entries that the stream did not finish,
// reservations that lapsed, and keys whose counts were left apart. Any number may run at once.
// It sorts the rows by key first, so that no key's backlog stands in the way of another's.
import { joinKey } from '../../format.ts';
import { retry } from '../../retry.ts';
import type { Item } from '../../table.ts';
import type { CounterKey, CounterPorts, SweepOptions, SweepReport } from '../api.ts';
import { finishEntries } from './finish.ts';
import { heal } from './heal.ts';
import { givingUpEarly } from './slow-key.ts';
import { DUE_INDEX, DUE_PKS, dueAtOf, locate } from '../items/layout.ts';
import { STREAM_GRACE_MS } from '../limits.ts';
import { inTurns, isOutOfTime } from '../writing/rounds.ts';

/** Pages start small, because the last one reads rows that are not due yet. */
const FIRST_PAGE_ROWS = 100;
const MAX_PAGE_ROWS = 3_200;

/** What one pass keeps in memory. */
const MAX_ROWS_OF_KEY = 10_000;
const MAX_ROWS = 100_000;

const MAX_LOGGED = 20;

/** Covers the width of the writer's and the sweeper's bounds on store time. */
const EAGER_SLACK_MS = 5_000;

interface DueKey {
  readonly of: CounterKey;
  readonly ids: string[];
  /** Its counts were left apart. */
  apart: boolean;
}

type Report = { -readonly [Field in keyof SweepReport]: SweepReport[Field] };

export async function sweep(ports: CounterPorts, options: SweepOptions = {}): Promise<SweepReport> {
  const { eager = false, budgetMs = 20_000, signal } = options;
  const { clock, log } = ports.runtime;
  const deadline = clock.now() + budgetMs;
  const hasTime = (): boolean => clock.now() < deadline && !signal?.aborted;
  const now = ports.storeClock.now().earliest;
  const horizon = eager ? now + STREAM_GRACE_MS + EAGER_SLACK_MS : now;
  const report: Report = {
    backlog: 0,
    oldestMs: 0,
    finished: 0,
    healed: 0,
    failed: 0,
    complete: true,
  };
  const fail = (item: object, error: unknown): void => {
    if (isOutOfTime(error)) {
      report.complete = false;
    } else if (report.failed++ < MAX_LOGGED) {
      log.error({ ...item, err: error }, 'the sweep could not finish an item');
    }
  };

  /** Returns whether it had room and time for every row. */
  const collect = async (keys: Map<string, DueKey>): Promise<boolean> => {
    const halfway = (clock.now() + deadline) / 2;
    let [found, kept, backlog] = [0, 0, 0];
    const take = (row: Item): void => {
      const { id, ...of } = locate(row);
      const name = joinKey(of.counter, of.key);
      const due = keys.get(name) ?? { of, ids: [], apart: false };
      keys.set(name, due);
      found++;
      if (id === undefined) due.apart = true;
      else {
        const lateMs = now - (dueAtOf(row) ?? now);
        if (lateMs >= 0) report.backlog = Math.max(report.backlog, ++backlog);
        report.oldestMs = Math.max(report.oldestMs, lateMs);
        if (due.ids.length === MAX_ROWS_OF_KEY) return;
        due.ids.push(id);
      }
      kept++;
    };
    for await (const { rows, isLast } of dueRows(ports, horizon)) {
      for (const row of rows) {
        try {
          take(row);
        } catch (error) {
          fail({ pk: row.pk, sk: row.sk }, error);
        }
      }
      if (!isLast && (kept >= MAX_ROWS || clock.now() >= halfway || !hasTime())) return false;
    }
    return kept === found;
  };

  const finishKey = async ({ of, ids, apart }: DueKey): Promise<void> => {
    const failures = await finishEntries(ports, of, ids, hasTime, true);
    report.finished += ids.length - failures.size;
    for (const [id, error] of failures) fail({ ...of, id }, error);
    if (!apart) return;
    try {
      if (!hasTime()) report.complete = false;
      else if (await heal({ ...ports, table: givingUpEarly(ports, of) }, of, hasTime))
        report.healed++;
    } catch (error) {
      fail(of, error);
    }
  };

  for (;;) {
    const keys = new Map<string, DueKey>();
    const { finished } = report;
    const whole = await collect(keys);
    await inTurns(clock, keys.values(), finishKey);
    if (whole) return report;
    if (!hasTime() || report.finished === finished) return { ...report, complete: false };
  }
}

/** A page from every partition of the index at a time. */
async function* dueRows(
  { runtime, table }: CounterPorts,
  horizon: number,
): AsyncGenerator<{ rows: Item[]; isLast: boolean }> {
  let cursors: { pk: string; after?: Item }[] = DUE_PKS.map((pk) => ({ pk }));
  for (
    let limit = FIRST_PAGE_ROWS;
    cursors.length > 0;
    limit = Math.min(2 * limit, MAX_PAGE_ROWS)
  ) {
    const pages = await Promise.all(
      cursors.map(async ({ pk, after }) => {
        const query = { index: DUE_INDEX, pk, after, limit };
        const { items, next } = await retry(runtime, () => table.query(query));
        const due = items.filter((row) => (dueAtOf(row) ?? 0) <= horizon);
        return { due, more: next && due.length === items.length ? [{ pk, after: next }] : [] };
      }),
    );
    cursors = pages.flatMap(({ more }) => more);
    yield { rows: pages.flatMap(({ due }) => due), isLast: cursors.length === 0 };
  }
}
