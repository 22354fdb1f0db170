// One resource in an import or export file.
import { MAX_COUNT, MAX_ID_BYTES } from '../../../core/counters/limits.ts';
import { quote } from '../../../core/errors.ts';
import { checkText, invalid, MAX_KEY_BYTES } from '../../../core/input.ts';

export interface Row {
  readonly key: string;
  readonly id: string;
  readonly amount: bigint;
}

export type Field = keyof Row;

export const FIELDS: readonly Field[] = ['key', 'id', 'amount'];

/** A row as its file has it, or why a line is none. */
export type Line = { readonly line: number } & (
  { readonly fields: Partial<Record<Field, string>> } | { readonly problem: string }
);

/** Hears of the unread columns that may matter: those for a limit, and without an amount, all. */
export type OnUnread = (names: readonly string[]) => void;

/** Digits in groups of three, or as in India, and then perhaps a fraction. */
const GROUPED = /^([1-9]\d{0,2}([.,'’\s])(?:(?:\d{3}\2)*|(?:\d{2}\2)+)\d{3})(?:(?!\2)[.,](\d+))?$/;
const PLAIN = /^(\d+)()(?:[.,](\d+))?$/;

export function fieldNamed(name: string): Field | undefined {
  const plain = name.normalize('NFKC').trim().toLowerCase();
  return FIELDS.find((field) => field === plain);
}

/** Such a column looks as if it set the key's limit, which an import never does. */
export function namesLimit(name: string): boolean {
  return /^(plan|limit)$/i.test(name.trim());
}

/** Where each field stands among these names. Throws if that is open to doubt. */
export function locateFields(names: readonly string[], onUnread: OnUnread): Map<Field, number> {
  const found = new Map<Field, number>();
  names.forEach((name, at) => {
    const field = fieldNamed(name);
    if (field && found.has(field)) throw invalid(`${field} is named twice; keep one of them`);
    if (field) found.set(field, at);
  });
  const unread = names.filter((name) => name.trim() !== '' && !fieldNamed(name));
  if (found.has('amount')) {
    onUnread(unread.filter(namesLimit));
    return found;
  }
  const similar = unread.find((name) => /amount/i.test(name));
  if (similar) throw invalid(`${quote(similar)} may be the amount; name it amount, or remove it`);
  if (unread.length > 0) onUnread(unread);
  return found;
}

export function toRow({ key = '', id = '', amount = '' }: Partial<Record<Field, string>>): Row {
  checkText('key', key, MAX_KEY_BYTES);
  checkText('id', id, MAX_ID_BYTES);
  return { key, id, amount: amount.trim() === '' ? 1n : parseAmount(amount.trim()) };
}

function parseAmount(text: string): bigint {
  const refusal = (why: string): Error => invalid(`amount ${quote(text)} ${why}`);
  const unsigned = text.replace(/^\+/, '');
  if (/^[1-9]\d{0,2}[.,]\d{3}$/.test(unsigned)) {
    const digits = unsigned.replace(/\D/, '');
    throw refusal(`is ambiguous: it may be ${digits} or have decimals; write it with digits only`);
  }
  const [, first, rest = '', exponent] = /^(\d)(?:[.,](\d+))?e\+?(\d+)$/i.exec(unsigned) ?? [];
  if (exponent !== undefined) {
    if (rest.length === Number(exponent)) return parseAmount(first + rest);
    throw refusal('may have been rounded by a spreadsheet; write out its digits');
  }
  const [, whole, , fraction = ''] = GROUPED.exec(unsigned) ?? PLAIN.exec(unsigned) ?? [];
  const amount = whole === undefined ? 0n : BigInt(whole.replace(/\D/g, ''));
  if (amount >= 1n && amount <= MAX_COUNT && !/[1-9]/.test(fraction)) return amount;
  throw refusal(`must be a whole number from 1 to ${MAX_COUNT}, without a unit`);
}
