// CSV as people and spreadsheets save it, and as a spreadsheet can safely open it.
import { pipeline, Readable } from 'node:stream';
import { CsvError, parse, type Options } from 'csv-parse';
import { parse as parseAll } from 'csv-parse/sync';
import { stringify } from 'csv-stringify/sync';
import { invalid } from '../../../core/input.ts';
import { fieldNamed, FIELDS, locateFields, type Line, type OnUnread, type Row } from './row.ts';

const DELIMITERS = [',', ';', '\t', '|'];
const MAX_TITLE_LINES = 50;

const DIALECT: Options = {
  trim: true,
  relax_column_count: true,
  record_delimiter: ['\r\n', '\n', '\r'],
  max_record_size: 1_000_000,
};

/** What a spreadsheet would run. The apostrophes before it make the escape reversible. */
const FORMULA = /^'*\s*[=+\-@\t\r＝＋－＠]/;

export const CSV_HEADER = FIELDS.join();

export function formatCsv({ key, id, amount }: Row): string {
  const cells = [key, id].map((text) => (FORMULA.test(text) ? `'${text}` : text));
  // A spreadsheet may split at a semicolon or a tab, and reading trims what has no quotes.
  return stringify([[...cells, String(amount)]], { eof: false, quoted_match: /^\s|\s$|[;\t\r\n]/ });
}

/** `lines` and `text` are two readings of one file. */
export async function* readCsv(
  lines: AsyncIterable<string>,
  text: AsyncIterable<string>,
  onUnread: OnUnread,
): AsyncGenerator<Line> {
  const header = await findHeader(lines);
  const { names, delimiter } = header;
  const columns = [...locateFields(names, onUnread)];
  const width = names.findLastIndex((name) => name !== '') + 1;
  // The parser runs ahead of its reader, and its own count takes a quoted CRLF for two lines.
  let next = header.line + 1;
  const starts = new WeakMap<string[], number>();
  const number = (record: string[]): string[] => {
    starts.set(record, next);
    next += record.join().split(/\r\n|\n|\r/).length;
    return record;
  };
  const parser = parse({ ...DIALECT, delimiter, on_record: number });
  pipeline(Readable.from(afterLine(text, header.line)), parser, () => {});
  try {
    for await (const record of parser as AsyncIterable<string[]>) {
      const line = starts.get(record) ?? next;
      const filled = record.findLastIndex((cell) => cell !== '') + 1;
      // Files that were joined repeat their header.
      if (filled === 0 || record.join() === names.join()) continue;
      if (namesKeyAndId(record) && !record.some((cell) => /^\d/.test(cell))) {
        const fix = 'give the file one header, and all its rows those columns';
        yield { line, problem: `it is a header unlike the one on line ${header.line}; ${fix}` };
      } else if (filled > width) {
        const fix = `put quotes around a value that has ${JSON.stringify(delimiter)} in it`;
        yield { line, problem: `it has ${filled} values and the header has ${width}; ${fix}` };
      } else {
        const cells = columns.map(([field, at]) => [field, unescaped(record[at] ?? '')]);
        yield { line, fields: Object.fromEntries(cells) };
      }
    }
  } catch (error) {
    if (!(error instanceof CsvError)) throw error;
    const fix = 'put quotes around a value that has one, and double those inside it';
    yield { line: next, problem: `a quote is out of place or never closed; ${fix}` };
  }
}

function unescaped(cell: string): string {
  return cell.startsWith("'") && FORMULA.test(cell) ? cell.slice(1) : cell;
}

function namesKeyAndId(cells: readonly string[]): boolean {
  const fields = cells.map(fieldNamed);
  return fields.includes('key') && fields.includes('id');
}

async function findHeader(
  lines: AsyncIterable<string>,
): Promise<{ line: number; names: string[]; delimiter: string }> {
  let line = 0;
  for await (const text of lines) {
    if (++line > MAX_TITLE_LINES) break;
    for (const delimiter of DELIMITERS) {
      const [names = []] = parseAll(text, { ...DIALECT, delimiter, skip_records_with_error: true });
      if (namesKeyAndId(names)) return { line, names, delimiter };
    }
  }
  throw invalid(
    `no header names the columns key and id; begin the file with "${CSV_HEADER}". ` +
      'A key\'s total can be one row, with an id such as "earlier"',
  );
}

/** A title need not be CSV, so the parser never sees it. */
async function* afterLine(text: AsyncIterable<string>, line: number): AsyncGenerator<string> {
  const title = new RegExp(`^(?:[^\\r\\n]*(?:\\r\\n|\\n|\\r(?=[^\\n]))){${line}}`);
  let head: string | undefined = '';
  for await (const piece of text) {
    if (head === undefined) yield piece;
    else if (title.test((head += piece))) {
      yield head.replace(title, '');
      head = undefined;
    }
  }
}
