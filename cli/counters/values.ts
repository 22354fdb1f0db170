// Parsers for the values of the counter commands' flags.
import { InvalidArgumentError } from 'commander';
import { MAX_COUNT } from '../../core/counters/limits.ts';

const TIME = /^(\d{4}-\d\d-\d\d)[T ](\d\d:\d\d(?::\d\d(?:\.\d+)?)?)(Z|[+-]\d\d:\d\d)$/;

/** A bare date is refused: its first hours lie in another period in some time zones. */
export function parseTime(text: string): number {
  if (text === 'now') return Date.now();
  const [, date = '', time, offset] = TIME.exec(text) ?? [];
  const ms = Date.parse(`${date}T${time}${offset}`);
  if (!Number.isNaN(ms) && new Date(date).toISOString().startsWith(date)) return ms;
  throw new InvalidArgumentError('Give a time with its offset, such as 2026-11-15T12:00Z, or now.');
}

export function parseLimit(text: string): bigint {
  if (/^\d+$/.test(text) && BigInt(text) <= MAX_COUNT) return BigInt(text);
  throw new InvalidArgumentError(`Give a whole number from 0 to ${MAX_COUNT}.`);
}
