// Checks of callers' input. Each failure names the field and the limit.
import { TallylockError } from './errors.ts';

export const MAX_KEY_BYTES = 512;

export function invalid(message: string): TallylockError {
  return new TallylockError('invalid_argument', message);
}

export function checkText(field: string, text: string, maxBytes: number): void {
  if (text === '') throw invalid(`${field} is empty; give 1 to ${maxBytes} bytes`);
  // Half a surrogate pair has no UTF-8 form, so two different keys would be stored as one.
  if (/\p{Surrogate}/u.test(text)) throw invalid(`${field} is not well-formed Unicode`);
  const bytes = Buffer.byteLength(text);
  if (bytes > maxBytes) throw invalid(`${field} has ${bytes} bytes; the limit is ${maxBytes}`);
}

export function checkRange<N extends number | bigint>(
  field: string,
  value: N,
  min: N,
  max: N,
): void {
  if (value >= min && value <= max) return;
  throw invalid(`${field} is ${value}; it must be from ${min} to ${max}`);
}

export function checkDuration(field: string, ms: number, minMs: number, maxMs: number): void {
  if (ms >= minMs && ms <= maxMs) return;
  throw invalid(`${field} is ${ms / 1000}s; it must be from ${minMs / 1000}s to ${maxMs / 1000}s`);
}
