// Turns callers' bytes into a request, or into an error that says what is wrong with them.
import {
  fromBinary,
  fromJson,
  type DescMessage,
  type JsonValue,
  type MessageShape,
} from '@bufbuild/protobuf';
import { quote } from '../../core/errors.ts';
import { invalid } from '../../core/input.ts';

const DURATION = /^-?\d+(\.\d{1,9})?s$/;

export function decodeBinary<D extends DescMessage>(schema: D, bytes: Buffer): MessageShape<D> {
  try {
    return fromBinary(schema, bytes, { readUnknownFields: false });
  } catch (error) {
    throw invalid(`the message is not a valid ${schema.name}: ${reasonOf(error)}`);
  }
}

/** Proto3 JSON. An empty body is an empty message. */
export function decodeJson<D extends DescMessage>(
  schema: D,
  body: Buffer,
  { ignoreUnknownFields = false } = {},
): MessageShape<D> {
  const json = parseObject(body);
  for (const [name, value] of Object.entries(json)) {
    const field = schema.fields.find((known) => name === known.jsonName || name === known.name);
    if (!field && !ignoreUnknownFields) {
      const known = schema.fields.map(({ jsonName }) => jsonName).join(', ');
      throw invalid(`${schema.name} has no field ${quote(name)} (fields: ${known})`);
    }
    const isDuration = field?.message?.typeName === 'google.protobuf.Duration' && value !== null;
    if (isDuration && !(typeof value === 'string' && DURATION.test(value))) {
      throw invalid(`${name} must be a number of seconds with an "s", such as "30s" or "0.5s"`);
    }
    // JSON.parse has already rounded such a number.
    if (field && Number.isInteger(value) && !Number.isSafeInteger(value)) {
      throw invalid(`${name} is too large for a JSON number; write it as a string`);
    }
  }
  try {
    return fromJson(schema, json, { ignoreUnknownFields });
  } catch (error) {
    throw invalid(reasonOf(error));
  }
}

function parseObject(body: Buffer): Record<string, JsonValue> {
  let json: JsonValue;
  try {
    json = JSON.parse(new TextDecoder('utf-8', { fatal: true }).decode(body) || '{}') as JsonValue;
  } catch (error) {
    throw invalid(`the body is not JSON in UTF-8: ${reasonOf(error)}`);
  }
  if (typeof json === 'object' && json !== null && !Array.isArray(json)) return json;
  throw invalid('the body must be a JSON object');
}

/** A parser's message can repeat the caller's text. */
function reasonOf(error: unknown): string {
  return (error as Error).message.slice(0, 300).replace(/[\p{Control}\p{Bidi_Control}]/gu, '?');
}
