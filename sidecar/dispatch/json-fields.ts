// From JSON as people type it to proto3 JSON, which is kept as it is. A refusal says what to write.
import {
  fromJson,
  ScalarType,
  type DescEnum,
  type DescField,
  type DescMessage,
  type JsonObject,
  type JsonValue,
} from '@bufbuild/protobuf';
import { quote } from '../../core/errors.ts';
import { invalid } from '../../core/input.ts';
import {
  DURATION,
  DURATION_RULE,
  durationMs,
  MAX_DURATION_LENGTH,
  respelledDuration,
} from '../../core/manifests/durations.ts';
import { closestName } from '../../core/manifests/spelling.ts';

const PROTO_DURATION = /^-?\d+(\.\d{1,9})?s$/;

/** Values of an enum that no request has a use for. */
const NO_CHOICE = /^(UNSPECIFIED$|INTENT_)/;

export function toProtoJson(
  schema: DescMessage,
  json: JsonObject,
  ignoreUnknownFields: boolean,
  prefix = '',
): JsonObject {
  const result: JsonObject = {};
  for (const [name, value] of Object.entries(json)) {
    const field = schema.fields.find((known) => name === known.jsonName || name === known.name);
    if (field) result[name] = value === null ? null : fieldValue(field, value, prefix + name);
    else if (!ignoreUnknownFields) throw unknownField(schema, name);
  }
  return result;
}

export function isJsonObject(value: JsonValue): value is JsonObject {
  return typeof value === 'object' && value !== null && !Array.isArray(value);
}

/** The choices of an enum as people write them: `shared` for `LOCK_MODE_SHARED`. */
export function shortNames({ values }: DescEnum): string[] {
  return values.flatMap(({ localName }) =>
    NO_CHOICE.test(localName) ? [] : localName.toLowerCase(),
  );
}

function unknownField({ name, fields }: DescMessage, typed: string): Error {
  const known = fields.map(({ jsonName }) => jsonName);
  const meant = closestName(typed, known, typed.length > 4 ? 2 : 1);
  const fix = meant ? `; write "${meant}"` : '';
  return invalid(`${name} has no field ${quote(typed)} (fields: ${known.join(', ')})${fix}`);
}

function fieldValue(field: DescField, value: JsonValue, path: string): JsonValue {
  if (field.fieldKind !== 'list') return singleValue(field, value, path);
  if (!Array.isArray(value)) throw invalid(`${path} must be a list; put it in [ and ]`);
  return value.map((element, at) => singleValue(field, element, `${path}[${at}]`));
}

function singleValue(field: DescField, value: JsonValue, path: string): JsonValue {
  // JSON.parse has already rounded such a number.
  if (Number.isInteger(value) && !Number.isSafeInteger(value)) {
    throw invalid(`${path} is too large for a JSON number; write it as a string`);
  }
  if (field.enum) return enumValue(field.enum, value, path);
  if (field.message) return messageValue(field.message, value, path);
  if (field.scalar === ScalarType.STRING) {
    if (typeof value === 'string' || Number.isInteger(value)) return String(value);
    throw refusal(path, 'must be text or a whole number', value, 'it in quotes');
  }
  if (field.scalar === ScalarType.BOOL) {
    if (typeof value === 'boolean') return value;
    const isQuoted = value === 'true' || value === 'false';
    throw refusal(path, 'must be true or false', value, isQuoted ? 'it without quotes' : undefined);
  }
  if (Number.isInteger(value)) return value;
  // The library would read a blank as 0.
  if (
    typeof value === 'string' &&
    value.trim() !== '' &&
    accepts(field.parent, { [field.name]: value })
  )
    return value;
  const isGrouped = typeof value === 'string' && /^\d{1,3}([\s,.'_]\d{3}){1,6}$/.test(value);
  const fix = isGrouped ? value.replace(/\D/g, '') : undefined;
  throw refusal(path, 'must be a whole number that fits its field', value, fix);
}

function enumValue(schema: DescEnum, value: JsonValue, path: string): JsonValue {
  if (Number.isInteger(value)) return value;
  const typed = typeof value === 'string' ? value.toUpperCase() : undefined;
  const meant = schema.values.find(({ name, localName }) => typed === name || typed === localName);
  if (meant) return meant.name;
  throw refusal(path, `must be one of ${shortNames(schema).join(', ')}`, value);
}

function messageValue(schema: DescMessage, value: JsonValue, path: string): JsonValue {
  if (schema.typeName === 'google.protobuf.Duration') return durationValue(value, path);
  if (schema.typeName === 'google.protobuf.Timestamp') {
    if (accepts(schema, value)) return value;
    throw refusal(path, 'must be a time with its zone, such as "2026-01-31T12:00:00Z"', value);
  }
  if (isJsonObject(value)) return toProtoJson(schema, value, false, `${path}.`);
  throw refusal(path, 'must be an object', value);
}

function durationValue(value: JsonValue, path: string): string {
  const text = typeof value === 'string' || typeof value === 'number' ? String(value) : '';
  if (PROTO_DURATION.test(text)) return text;
  if (text.length <= MAX_DURATION_LENGTH && DURATION.test(text)) {
    return `${(durationMs(text) / 1000).toFixed(3)}s`;
  }
  const meant = respelledDuration(text);
  throw refusal(path, DURATION_RULE, value, meant && `"${meant}"`);
}

function accepts(schema: DescMessage, json: JsonValue): boolean {
  try {
    return fromJson(schema, json) !== undefined;
  } catch {
    return false;
  }
}

function refusal(path: string, rule: string, value: JsonValue, fix?: string): Error {
  if (typeof value === 'object') return invalid(`${path} ${rule}`);
  const found = typeof value === 'string' ? quote(value) : value;
  return invalid(`${path} ${rule} (found ${found})${fix ? `; write ${fix}` : ''}`);
}
