// `counters get`, `list` and `top`.
import type { CounterKey, InPeriod, KeyUsage, ListedEntry } from '../../core/counters/api.ts';
import type { Terms, Usage } from '../../core/counters/api.ts';
import { formatDuration, formatJson, formatTable, print } from '../output.ts';
import { note } from './note.ts';
import type { Cell, OutputFormat } from '../output.ts';
import type { Source } from '../source.ts';
import { entryPages, keyPages, withCounters } from './connect.ts';

export interface ReadOptions extends Source, InPeriod {
  readonly output: OutputFormat;
}

export interface TopOptions extends ReadOptions {
  /** 0 shows all. */
  readonly maxKeys: number;
}

const BAR_WIDTH = 20;

export async function get(counter: string, key: string, options: ReadOptions): Promise<void> {
  const usage = await withCounters(options, (calls) => calls.get({ counter, key, at: options.at }));
  printUsage({ counter, key }, usage, options.output);
}

export function printUsage({ counter, key }: CounterKey, usage: Usage, output: OutputFormat): void {
  if (output === 'json') return print(formatJson({ counter, key, ...usage }));
  const { used, limit, bestEffort, eventual, plan, resetsInMs } = usage;
  const cells: Record<string, Cell> = {
    COUNTER: counter,
    KEY: key,
    USED: used,
    LIMIT: limit,
    'BEST-EFFORT': bestEffort,
    EVENTUAL: eventual,
    ...(plan !== undefined && { PLAN: planOf(usage) }),
    ...(resetsInMs !== undefined && { 'RESETS IN': formatDuration(resetsInMs) }),
  };
  print(formatTable(Object.keys(cells), [Object.values(cells)]));
}

export async function list(counter: string, key: string, options: ReadOptions): Promise<void> {
  const entries: ListedEntry[] = [];
  await withCounters(options, async (calls) => {
    for await (const page of entryPages(calls, { counter, key, at: options.at }))
      entries.push(...page);
  });
  if (options.output === 'json') return print(formatJson(entries));
  if (entries.length === 0) return print('This key has no entries.');
  const rows = entries.map(({ id, amount, lapsesInMs }) => [
    id,
    amount,
    lapsesInMs === undefined ? undefined : formatDuration(lapsesInMs),
  ]);
  print(formatTable(['ID', 'AMOUNT', 'LAPSES IN'], rows));
}

export async function top(counter: string, options: TopOptions): Promise<void> {
  const fullest: KeyUsage[] = [];
  let [keys, planless] = [0, 0];
  await withCounters(options, async (calls) => {
    for await (const page of keyPages(calls, { counter, at: options.at })) {
      keys += page.length;
      planless += page.filter(({ planRemoved }) => planRemoved).length;
      fullest.push(...page);
      if (options.maxKeys > 0) fullest.sort(byShare).splice(options.maxKeys);
    }
  });
  fullest.sort(byShare);
  const rows = fullest.map((one) => [
    one.key,
    planOf(one),
    one.used,
    one.limit,
    ...shareCells(one),
  ]);
  if (options.output === 'json') print(formatJson(fullest));
  else if (keys === 0) print('This Counter has no keys.');
  else print(formatTable(['KEY', 'PLAN', 'USED', 'LIMIT', 'SHARE', 'USE'], rows));
  if (keys > fullest.length)
    note(`the fullest ${fullest.length} of ${keys} keys; --max-keys 0 shows all`);
  if (planless > 0)
    note(`keys whose plan was removed, and which have the Counter's limit: ${planless}`);
}

function planOf({ plan, planRemoved }: Terms): Cell {
  return planRemoved ? `${plan} (removed)` : plan;
}

/** A key that may use nothing is full, and an unlimited one comes after all others. */
function shareOf({ used, limit }: KeyUsage): number {
  if (limit === undefined) return -1;
  if (limit === 0n) return used > 0n ? Number.MAX_VALUE : 1;
  return Number(used) / Number(limit);
}

function byShare(a: KeyUsage, b: KeyUsage): number {
  return shareOf(b) - shareOf(a) || Number(b.used - a.used);
}

/** Rounded down, so that only a full key looks full. */
function shareCells({ used, limit }: KeyUsage): Cell[] {
  if (limit === undefined) return [undefined, undefined];
  const filled = used >= limit ? BAR_WIDTH : Number((used * BigInt(BAR_WIDTH)) / limit);
  const bar = '█'.repeat(filled).padEnd(BAR_WIDTH, '░');
  return [limit > 0n ? `${(used * 100n) / limit}%` : undefined, used > limit ? `${bar} over` : bar];
}
