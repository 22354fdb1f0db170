// Slips that are valid YAML and pass the schema, but do not say what their author meant. Only the
// text shows them: `{ limit: 1,000 }` is a limit of 1, and a key 000 that has no value.
import type { z } from 'zod';
import { quote } from '../errors.ts';
import { isMapping } from './fields.ts';
import { SPECS, type Kind } from './schema.ts';
import { HIDDEN_SPACE, type WrittenEntry } from './yaml.ts';

const IF_MEANT = 'If the key is right, put it in quotes';

/** What is wrong with one entry of a manifest, and what to write. */
export function slipIn(entry: WrittenEntry, manifest: Record<string, unknown>): string | undefined {
  if (!entry.hasColon) return missingValue(entry);
  if (entry.isRepeated) return `the key ${quote(entry.key)} is given twice`;
  if (entry.isQuoted) return misleadingNumber(entry);
  return strayCharacters(entry.key) ?? misleadingNumber(entry) ?? misplacedField(entry, manifest);
}

function missingValue({ key, before }: WrittenEntry): string {
  let [start, rest] = [before, key];
  for (; start && !start.hasColon && rest.length < 20; start = start.before) {
    rest = `${start.key},${rest}`;
  }
  if (start?.text && /\d$/.test(start.text) && /^\d/.test(rest)) {
    const typed = `${start.text},${rest}`;
    const meant = typed.replace(/,(?=\d{3}(\D|$))/g, '').replace(',', '.');
    return `a comma ends the value in ${quote(typed)}; write ${quote(`${start.key}: ${meant}`)}`;
  }
  const [, name, value] = /^(.{1,512}?)[\s:;=：]+([^\s:;=：]+)$/.exec(key) ?? [];
  return value === undefined
    ? `${quote(key)} has no value; write ${quote(`${key}: VALUE`)}, or leave it out`
    : `${quote(key)} needs a colon and then a space; write ${quote(`${name}: ${value}`)}`;
}

function strayCharacters(key: string): string | undefined {
  const named = `the key ${quote(key)}`;
  if (HIDDEN_SPACE.test(key)) return `${named} has a no-break or invisible space; retype it`;
  if (/^[“”„‘’«]|[“”‘’»]$/.test(key)) return `${named} has curly quotes; write straight ones`;
  if (/[:=]\d+[\s;,]|^\d{3} /.test(key)) {
    return `${named} looks like two entries; write them as "a: 1, b: 2". ${IF_MEANT}`;
  }
  const [mark] = /^[:;,=]|[:;,]$|(?<=\s)=$|["']$/.exec(key) ?? [];
  return mark && `${named} has a stray ${mark}; remove it. ${IF_MEANT}`;
}

function misleadingNumber({ key, text = '', value }: WrittenEntry): string | undefined {
  if (typeof value !== 'number') return undefined;
  const digits = text.replaceAll('_', '');
  const readAs = `${quote(`${key}: ${text}`)} would be read as ${value}`;
  if (/^\+?0\d+$/.test(digits) && Number(digits) !== value) {
    return `${readAs}, since a leading 0 means octal; write ${Number(digits)}`;
  }
  if (/^[1-9]\d{0,2}\.\d{3}$/.test(text)) {
    return `${readAs}, since the dot is a decimal point; write ${text.replace('.', '')}`;
  }
  return undefined;
}

/** Indented too far, `limit: 100` is the override of a key named "limit". */
function misplacedField(
  { path, key, value }: WrittenEntry,
  { kind, spec }: Record<string, unknown>,
): string | undefined {
  if (path.length !== 2 || path[0] !== 'spec' || !isMapping(spec)) return undefined;
  if (!Object.hasOwn(SPECS, String(kind)) || Object.hasOwn(spec, key)) return undefined;
  const shape: Record<string, z.ZodType> = SPECS[kind as Kind].shape;
  if (!Object.hasOwn(shape, key) || !shape[key]?.safeParse(value).success) return undefined;
  return `${key} is a field of spec; move it out of ${quote(path[1] ?? '')}. ${IF_MEANT}`;
}
