// Reads and checks a whole import file, and lends its rows.
import { createReadStream, createWriteStream, rmSync, type Stats } from 'node:fs';
import { mkdtemp, stat } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { pipeline } from 'node:stream/promises';
import { quote, TallylockError } from '../../../core/errors.ts';
import { invalid } from '../../../core/input.ts';
import { STOP_SIGNALS } from '../../signals.ts';
import { readCsv } from './csv.ts';
import { detectEncoding, readText, splitLines } from './encoding.ts';
import { readJsonLines } from './json-lines.ts';
import { toRow, type Line, type OnUnread } from './row.ts';
import { SortedRows, type NumberedRow } from './sorted-rows.ts';

const ROWS_AT_ONCE = 1_000;
const MAX_PROBLEMS = 10;

export interface ImportFile {
  readonly rows: SortedRows;
  /** By this machine's clock. A pipe has none. */
  readonly modifiedAt: number | undefined;
  /** The names of the other columns that may have been meant to be read. */
  readonly unread: readonly string[];
  /** The first line without an amount, if other lines have one. */
  readonly lacksAmount: number | undefined;
}

type OnAmount = (given: boolean, line: number) => void;

/** `-` is standard input. Throws, naming the lines, unless every row is good. */
export async function withImportFile<T>(
  path: string,
  use: (file: ImportFile) => Promise<T>,
): Promise<T> {
  const stats = path === '-' ? undefined : await statOf(path);
  const folder = await mkdtemp(join(tmpdir(), 'tallylock-import-'));
  const removeFolder = (): void => rmSync(folder, { recursive: true, force: true, maxRetries: 3 });
  // Ahead of the handler that ends the process.
  for (const signal of STOP_SIGNALS) process.prependListener(signal, removeFolder);
  const rows = new SortedRows(join(folder, 'rows'));
  try {
    const seekable = stats?.isFile() ? path : join(folder, 'input');
    if (seekable !== path) {
      await pipeline(stats ? createReadStream(path) : process.stdin, createWriteStream(seekable));
    }
    const unread = new Set<string>();
    const onUnread: OnUnread = (names) =>
      names.forEach((name) => unread.size < MAX_PROBLEMS && unread.add(name));
    const firstLine: { with?: number; without?: number } = {};
    const onAmount: OnAmount = (given, line) => (firstLine[given ? 'with' : 'without'] ??= line);
    const problems = await collect(readLines(seekable, onUnread), rows, onAmount).catch(
      (error: unknown) => [messageOf(error)],
    );
    if (problems.length > 0) {
      const name = stats ? quote(path) : 'standard input';
      throw invalid([`nothing was imported from ${name}:`, ...problems].join('\n  '));
    }
    const modifiedAt = stats?.isFile() ? Math.floor(stats.mtimeMs) : undefined;
    const lacksAmount = firstLine.with === undefined ? undefined : firstLine.without;
    return await use({ rows, modifiedAt, unread: [...unread], lacksAmount });
  } finally {
    await rows.close();
    removeFolder();
    for (const signal of STOP_SIGNALS) process.off(signal, removeFolder);
  }
}

async function statOf(path: string): Promise<Stats> {
  const stats = await stat(path).catch(({ code }: NodeJS.ErrnoException) => {
    throw invalid(`cannot read ${quote(path)}: ${code === 'ENOENT' ? 'no such file' : code}`);
  });
  if (stats.isDirectory()) throw invalid(`${quote(path)} is a folder; give a file`);
  return stats;
}

async function* readLines(path: string, onUnread: OnUnread): AsyncGenerator<Line> {
  const encoding = await detectEncoding(path);
  const lines = (): AsyncIterable<string> => splitLines(readText(path, encoding));
  let start = '';
  for await (const text of readText(path, encoding)) if ((start = text.trim())) break;
  if (/^(\{\s*["}]|\[\s*[{\]])/.test(start)) yield* readJsonLines(lines(), onUnread);
  else if (start !== '') yield* readCsv(lines(), readText(path, encoding), onUnread);
}

/** Returns the first problems, in the order of their lines. */
async function collect(
  lines: AsyncIterable<Line>,
  rows: SortedRows,
  onAmount: OnAmount,
): Promise<string[]> {
  const problems: [line: number, text: string][] = [];
  const waiting: NumberedRow[] = [];
  const store = async (): Promise<void> => {
    for (const [{ line, key, id, amount }, earlier] of await rows.add(waiting.splice(0))) {
      const amounts = `amount ${amount} here and ${earlier.amount} on line ${earlier.line}`;
      problems.push([line, `id ${quote(id)} of key ${quote(key)} has ${amounts}; keep one`]);
    }
  };
  for await (const read of lines) {
    const { line } = read;
    if ('fields' in read) onAmount(Boolean(read.fields.amount?.trim()), line);
    try {
      if ('problem' in read) problems.push([line, read.problem]);
      else waiting.push({ ...toRow(read.fields), line });
    } catch (error) {
      problems.push([line, messageOf(error)]);
    }
    if (problems.length > MAX_PROBLEMS) break;
    if (waiting.length === ROWS_AT_ONCE) await store();
  }
  await store();
  const texts = problems.sort(([a], [b]) => a - b).map(([line, text]) => `line ${line}: ${text}`);
  return texts.length > MAX_PROBLEMS ? [...texts.slice(0, MAX_PROBLEMS), 'and more'] : texts;
}

function messageOf(error: unknown): string {
  if (error instanceof TallylockError) return error.message;
  throw error;
}
