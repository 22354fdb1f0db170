// What commands print: tables for people, JSON for programs. Keys, owners and values are users'
// text, so neither form lets a control character through to the terminal.
import { Option } from 'commander';
import { layOut } from './table.ts';

export type OutputFormat = 'table' | 'json';

/** `undefined` and the empty string show as `-`, so that a row never has a gap. */
export type Cell = string | number | bigint | undefined;

/**
 * Control characters, line separators, the marks that reorder text, and those without width, which
 * make two keys look alike. The joiners stay: emoji and several scripts need them.
 */
const HARMFUL = /[\p{Control}\p{Bidi_Control}\u2028\u2029\u00ad\u200b\u2060\ufeff]/gu;

const UNITS = [
  ['d', 86_400],
  ['h', 3_600],
  ['m', 60],
  ['s', 1],
] as const;

export function outputOption(): Option {
  return new Option('-o, --output <format>', 'a table for people, or JSON for programs')
    .choices(['table', 'json'])
    .default('table')
    .env('TALLYLOCK_OUTPUT');
}

/** Spells out, as `\u001b`, each character that a terminal would act on or hide. */
export function harmless(text: string): string {
  return text.replace(
    HARMFUL,
    (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`,
  );
}

/** Aligned columns without a final newline. With no headers, just the rows. */
export function formatTable(
  headers: readonly string[],
  rows: readonly (readonly Cell[])[],
  width = outputWidth(),
): string {
  const texts = rows.map((row) => row.map((cell) => harmless(String(cell ?? '')) || '-'));
  return layOut(headers, texts, width).join('\n');
}

export function outputWidth(): number {
  return Number(process.env.COLUMNS) || process.stdout.columns || 80;
}

/** A bigint becomes a string, as in proto3 JSON. An indent of 0 gives one line. */
export function formatJson(value: unknown, indent = 2): string {
  const json = JSON.stringify(
    value,
    (_name, field: unknown) => (typeof field === 'bigint' ? String(field) : field),
    indent,
  );
  // JSON has already escaped the newlines inside strings, so these are its own.
  return json.split('\n').map(harmless).join('\n');
}

/** The two largest units: `250ms`, `42s`, `3m5s`, `2d4h`. */
export function formatDuration(ms: number): string {
  if (ms < 1000) return ms < 1 ? '0s' : `${Math.floor(ms)}ms`;
  let seconds = Math.floor(ms / 1000);
  const largest = UNITS.findIndex(([, size]) => seconds >= size);
  let text = '';
  for (const [unit, size] of UNITS.slice(largest, largest + 2)) {
    if (seconds >= size) text += `${Math.floor(seconds / size)}${unit}`;
    seconds %= size;
  }
  return text;
}

/** Writes one or more lines to standard output. */
export function print(text: string): void {
  process.stdout.write(`${text}\n`);
}

/** Tells the user something on standard error, which leaves the output to programs. */
export function say(message: string): void {
  process.stderr.write(`tallylock: ${harmless(message)}\n`);
}

export function warn(message: string): void {
  say(`warning: ${message}`);
}
