// `counters export`: the entries of a quota, in the format that `counters import` reads.
import { once } from 'node:events';
import type { InPeriod } from '../../core/counters/api.ts';
import { harmless, type OutputFormat } from '../output.ts';
import { note } from './note.ts';
import type { Source } from '../source.ts';
import { entryPages, keyPages, withCounters } from './connect.ts';
import type { CounterCalls } from './connect.ts';
import { CSV_HEADER, formatCsv } from './file/csv.ts';
import { formatJsonLine } from './file/json-lines.ts';

export interface ExportOptions extends Source, InPeriod {
  /** CSV or JSON Lines. */
  readonly output: OutputFormat;
}

const KEYS_AHEAD = 8;

export async function exportEntries(
  counter: string,
  only: string | undefined,
  options: ExportOptions,
): Promise<void> {
  const { at, output } = options;
  const format = output === 'json' ? formatJsonLine : formatCsv;
  // It waits for the first page, so that an error leaves no file that looks like an empty quota.
  const header = output === 'json' ? [] : [CSV_HEADER];
  let reservations = 0;
  await withCounters(options, async (calls) => {
    for await (const keys of only === undefined ? keyGroups(calls, counter, at) : [[only]]) {
      const readers = keys.map((key) => ({ key, pages: entryPages(calls, { counter, key, at }) }));
      const firsts = await Promise.all(readers.map(({ pages }) => pages.next()));
      for (const [n, { key, pages }] of readers.entries()) {
        for (let page = firsts[n]; page && !page.done; page = await pages.next()) {
          const settled = page.value.filter(({ lapsesInMs }) => lapsesInMs === undefined);
          reservations += page.value.length - settled.length;
          await write([...header.splice(0), ...settled.map((entry) => format({ key, ...entry }))]);
        }
      }
    }
  });
  await write(header);
  if (reservations > 0)
    note(`reservations left out, since they are not confirmed: ${reservations}`);
}

async function* keyGroups(
  calls: CounterCalls,
  counter: string,
  at: number | undefined,
): AsyncGenerator<string[]> {
  for await (const page of keyPages(calls, { counter, at })) {
    const keys = page.map(({ key }) => key);
    while (keys.length > 0) yield keys.splice(0, KEYS_AHEAD);
  }
}

async function write(lines: readonly string[]): Promise<void> {
  const { stdout } = process;
  const text = lines.map((line) => `${stdout.isTTY ? harmless(line) : line}\n`).join('');
  if (!stdout.write(text)) await once(stdout, 'drain');
}
