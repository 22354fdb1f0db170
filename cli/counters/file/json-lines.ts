// JSON Lines: one object on each line.
import { TallylockError } from '../../../core/errors.ts';
import { invalid } from '../../../core/input.ts';
import { formatJson } from '../../output.ts';
import { locateFields, type Field, type Line, type OnUnread, type Row } from './row.ts';

const STRING_OR_NUMBER = /"(?:[^"\\]|\\.)*"|(-?\d[\d.eE+-]*)/g;

export function formatJsonLine({ key, id, amount }: Row): string {
  return formatJson(
    { key, id, amount: amount > Number.MAX_SAFE_INTEGER ? amount : Number(amount) },
    0,
  );
}

export async function* readJsonLines(
  lines: AsyncIterable<string>,
  onUnread: OnUnread,
): AsyncGenerator<Line> {
  let line = 0;
  for await (const text of lines) {
    line++;
    if (text.trim() === '') continue;
    try {
      yield { line, fields: fieldsOf(text.trim(), onUnread) };
    } catch (error) {
      if (!(error instanceof TallylockError)) throw error;
      yield { line, problem: error.message };
    }
  }
}

function fieldsOf(text: string, onUnread: OnUnread): Partial<Record<Field, string>> {
  const object = parseObject(text);
  const values = Object.values(object);
  const fields = [...locateFields(Object.keys(object), onUnread)].map(([field, at]) => {
    const value = values[at] ?? '';
    if (typeof value !== 'string') throw invalid(`${field} must be a string or a number`);
    return [field, value];
  });
  return Object.fromEntries(fields);
}

/** Numbers are read as their text, so that a long id keeps its digits. */
function parseObject(text: string): object {
  const quoted = text.replace(STRING_OR_NUMBER, (all, number) => (number ? `"${number}"` : all));
  try {
    if (text.startsWith('{')) return JSON.parse(quoted) as object;
  } catch {
    // The parser's message would point into the rewritten text.
  }
  throw invalid('it is not one whole JSON object, as each line must be');
}
