// Turns callers' bytes into a request, or into an error that says what is wrong with them.
import {
  fromBinary,
  fromJson,
  type DescMessage,
  type JsonValue,
  type MessageShape,
} from '@bufbuild/protobuf';
import { invalid } from '../../core/input.ts';
import { isJsonObject, toProtoJson } from './json-fields.ts';

export function decodeBinary<D extends DescMessage>(schema: D, bytes: Buffer): MessageShape<D> {
  try {
    return fromBinary(schema, bytes, { readUnknownFields: false });
  } catch (error) {
    throw invalid(`the message is not a valid ${schema.name}: ${reasonOf(error)}`);
  }
}

/** Proto3 JSON, or the looser forms that people type. An empty body is an empty message. */
export function decodeJson<D extends DescMessage>(
  schema: D,
  body: Buffer,
  { ignoreUnknownFields = false } = {},
): MessageShape<D> {
  const json = toProtoJson(schema, parseObject(body), ignoreUnknownFields);
  try {
    return fromJson(schema, json);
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
  if (isJsonObject(json)) return json;
  throw invalid('the body must be a JSON object');
}

/** A parser's message can repeat the caller's text. */
function reasonOf(error: unknown): string {
  return (error as Error).message.slice(0, 300).replace(/[\p{Control}\p{Bidi_Control}]/gu, '?');
}
