import { isObject, ServiceError, type WireItem, type WireValue } from './wire.ts';

/**
 * Checks the shape of an attribute map and copies it without a prototype. dynalite's own check
 * drops an attribute named `__proto__`, and takes most of the time of a large write.
 */
export function readItem(json: unknown): WireItem {
  if (!isObject(json)) throw malformed();
  const item: Record<string, WireValue> = Object.create(null);
  for (const name of Object.keys(json)) item[name] = readValue(json[name]);
  return item;
}

function readValue(json: unknown): WireValue {
  if (!isObject(json)) throw malformed();
  const types = Object.keys(json);
  // dynalite refuses these, in DynamoDB's words.
  if (types.length === 0) return {};
  if (types.length > 1) return { S: '', NULL: true };
  const type = types[0] as string;
  const content = json[type];
  if (type === 'M') return { M: readItem(content) };
  if (type === 'L' && Array.isArray(content)) return { L: content.map(readValue) };
  if (isScalarOrSet(type, content)) return json;
  throw malformed();
}

function isScalarOrSet(type: string, content: unknown): boolean {
  if (type === 'S' || type === 'N' || type === 'B') return typeof content === 'string';
  if (type === 'BOOL' || type === 'NULL') return typeof content === 'boolean';
  return (
    (type === 'SS' || type === 'NS' || type === 'BS') &&
    Array.isArray(content) &&
    content.every((member) => typeof member === 'string')
  );
}

function malformed(): ServiceError {
  return new ServiceError('SerializationException', 'An attribute value is malformed');
}

/** The size that DynamoDB limits and bills. It counts UTF-8 bytes, where dynalite counts characters. */
export function itemBytes(item: WireItem): number {
  let bytes = 0;
  for (const name in item) bytes += Buffer.byteLength(name) + valueBytes(item[name] as WireValue);
  return bytes;
}

export function valueBytes({ S, N, B, SS, NS, BS, L, M }: WireValue): number {
  if (S !== undefined) return Buffer.byteLength(S);
  if (N !== undefined) return 1 + Math.ceil(N.replace(/^[-0.]+|\.|0+$/g, '').length / 2);
  if (B !== undefined) return Buffer.byteLength(B, 'base64');
  if (M) return 3 + Object.keys(M).length + itemBytes(M);
  if (L) return 3 + L.length + sumBytes(L);
  if (SS) return sumBytes(SS.map((member) => ({ S: member })));
  if (NS) return sumBytes(NS.map((member) => ({ N: member })));
  if (BS) return sumBytes(BS.map((member) => ({ B: member })));
  return 1;
}

function sumBytes(values: readonly WireValue[]): number {
  return values.reduce((bytes, value) => bytes + valueBytes(value), 0);
}

export function sameItem(a: WireItem, b: WireItem): boolean {
  const names = Object.keys(a);
  return (
    names.length === Object.keys(b).length &&
    names.every(
      (name) => Object.hasOwn(b, name) && sameValue(a[name] as WireValue, b[name] as WireValue),
    )
  );
}

export function sameValue(a: WireValue, b: WireValue): boolean {
  if (a.M && b.M) return sameItem(a.M, b.M);
  if (a.L && b.L) {
    return a.L.length === b.L.length && a.L.every((x, i) => sameValue(x, b.L?.[i] as WireValue));
  }
  const [type] = Object.keys(a) as [keyof WireValue];
  const [left, right] = [a[type], b[type]];
  if (!Array.isArray(left) || !Array.isArray(right)) return left === right;
  return left.length === right.length && left.every((member) => right.includes(member));
}
