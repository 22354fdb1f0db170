// From the bytes of a file to its documents, read the way kubectl reads them.
import {
  isMap,
  isNode,
  isScalar,
  isSeq,
  LineCounter,
  parseAllDocuments,
  visit,
  type Document,
  type ErrorCode,
  type Tags,
} from 'yaml';

/** Text copied from a web page brings these along. */
export const HIDDEN_SPACE = /[\u00a0\u2000-\u200b\u202f\u2060\u3000\ufeff]/;

/** One entry of a map, as it was typed. */
export interface WrittenEntry {
  /** Of the map. */
  readonly path: readonly string[];
  readonly line: number;
  readonly key: string;
  readonly isQuoted: boolean;
  readonly isRepeated: boolean;
  readonly hasColon: boolean;
  /** These two are for a scalar value. The text is absent if it has quotes. */
  readonly value?: unknown;
  readonly text?: string;
  readonly before?: WrittenEntry;
}

export interface YamlDocument {
  readonly value: unknown;
  /** The line of this field, or of the nearest enclosing one that is there. */
  lineOf(path: readonly string[]): number;
  /** Those of the map at this path, at every depth. Their paths begin there. */
  entriesAt(path: readonly string[]): WrittenEntry[];
}

export class YamlError extends Error {
  readonly line: number;

  constructor(line: number, message: string) {
    super(message);
    this.line = line;
  }
}

/** Documents that hold nothing are left out. */
export function readYaml(content: string | Uint8Array): YamlDocument[] {
  // Files joined with `cat` have byte-order marks in the middle.
  const text = (typeof content === 'string' ? content : decode(content))
    .replace(/\r\n?/g, '\n')
    .replace(/^\uFEFF+/gm, '');
  const lines = new LineCounter();
  const lineAt = (offset = 0): number => lines.linePos(offset).line;
  // Kubernetes speaks YAML 1.1, in which `no` is false, but keeps dates and times as text.
  const documents = parseAllDocuments(text, {
    version: '1.1',
    customTags: withoutTimes,
    lineCounter: lines,
    prettyErrors: false,
    logLevel: 'error',
  });
  return documents.flatMap((document) => {
    const [error] = document.errors;
    if (error) {
      const line = lineAt(error.pos[0]);
      const hint = hintFor(error.code, text.split('\n')[line - 1] ?? '');
      throw new YamlError(line, `not valid YAML: ${error.message}${hint}`);
    }
    const value = valueOf(document, lineAt);
    const lineOf = (path: readonly string[]): number => lineAt(offsetOf(document, path));
    const entriesAt = (path: readonly string[]): WrittenEntry[] => [
      ...entriesOf(document.getIn(path, true), [], lineAt),
    ];
    return value === null ? [] : [{ value, lineOf, entriesAt }];
  });
}

function hintFor(code: ErrorCode, line: string): string {
  if (HIDDEN_SPACE.test(line)) {
    return '; the line has a no-break or invisible space, so retype its spaces';
  }
  if (code === 'TAB_AS_INDENT') return '; indent with spaces';
  if (code === 'DUPLICATE_KEY') {
    return /^(apiVersion|kind):/.test(line) ? '; put a line of --- between two manifests' : '';
  }
  if (/^[\s-]*[^\s:]+:[^\s:]/.test(line)) return '; write a space after the colon';
  return '; check the indentation, colons and commas of this line and those next to it';
}

function* entriesOf(
  map: unknown,
  path: readonly string[],
  lineAt: (offset?: number) => number,
): Generator<WrittenEntry> {
  if (!isMap(map)) return;
  const seen = new Set<string>();
  let before: WrittenEntry | undefined;
  for (const { key: name, value } of map.items) {
    // The value of a merge key, `<<`, is a symbol.
    if (!isScalar(name) || typeof name.value === 'symbol') continue;
    const key = String(name.value);
    yield (before = {
      path,
      line: lineAt(name.range?.[0]),
      key,
      isQuoted: name.type !== 'PLAIN',
      isRepeated: seen.has(key),
      hasColon: value !== null,
      ...(isScalar(value) && {
        value: value.value,
        text: value.type === 'PLAIN' ? value.source : undefined,
      }),
      before,
    });
    seen.add(key);
    yield* entriesOf(value, [...path, key], lineAt);
  }
}

function decode(bytes: Uint8Array): string {
  const [first, second, third, fourth] = bytes;
  if ((first === 0 && second === 0) || (third === 0 && fourth === 0)) {
    throw new YamlError(1, 'the file is not text in UTF-8 or UTF-16; save it as UTF-8');
  }
  let encoding = 'utf-8';
  if ((first === 0xff && second === 0xfe) || second === 0) encoding = 'utf-16le';
  if ((first === 0xfe && second === 0xff) || first === 0) encoding = 'utf-16be';
  try {
    return new TextDecoder(encoding, { fatal: true }).decode(bytes);
  } catch {
    const [readable = ''] = new TextDecoder(encoding).decode(bytes).split('\uFFFD');
    const message = `the text is not valid ${encoding.toUpperCase()}; save the file as UTF-8`;
    throw new YamlError(readable.split('\n').length, message);
  }
}

function withoutTimes(tags: Tags): Tags {
  return tags.filter(
    (tag) => typeof tag === 'string' || !(tag.format === 'TIME' || tag.tag.endsWith(':timestamp')),
  );
}

function valueOf(document: Document.Parsed, lineAt: (offset?: number) => number): unknown {
  // A key may be a tenant's id, so `007` and `no` stay as written, where kubectl would change them.
  visit(document, {
    Scalar(place, node) {
      const converted = typeof node.value === 'number' || typeof node.value === 'boolean';
      if (place === 'key' && converted) node.value = node.source;
    },
  });
  try {
    const value: unknown = document.toJS();
    // An alias inside its own anchor makes a value that no later step could finish walking.
    JSON.stringify(value);
    return value;
  } catch (error) {
    const [reason] = (error as Error).message.split('\n');
    throw new YamlError(lineAt(document.range[0]), `not valid YAML: ${reason}`);
  }
}

function offsetOf(document: Document.Parsed, path: readonly string[]): number | undefined {
  for (let depth = path.length; depth > 0; depth--) {
    const parent = document.getIn(path.slice(0, depth - 1), true);
    const step = path[depth - 1];
    if (isMap(parent)) {
      const key = parent.items.find(
        (pair) => isScalar(pair.key) && String(pair.key.value) === step,
      )?.key;
      if (isScalar(key)) return key.range?.[0];
    }
    const element = isSeq(parent) ? parent.get(step, true) : undefined;
    if (isNode(element)) return element.range?.[0];
  }
  return document.contents?.range[0];
}
