// A slip is read as it was meant, or refused with its line and the fix.
import { parseManifests } from '../../core/manifests/files.ts';
import { manifestOf } from './cases.ts';

const read = (content: string) => parseManifests([{ file: 'shop.yaml', content }]).definitions;
const counter = (spec: string) => manifestOf('Counter', spec);
const lock = (spec: string) => manifestOf('Lock', spec);

test.each([
  [counter('{ limit:100 }'), 5, 'write "limit: 100"'],
  [counter('{ limit 100 }'), 5, 'write "limit: 100"'],
  [counter('{ limit = 100 }'), 5, 'write "limit: 100"'],
  [counter('{ limit:\u00a0100 }'), 5, 'write "limit: 100"'],
  [counter('{ limit }'), 5, 'write "limit: VALUE"'],
  [counter('{ limit: 1,000 }'), 5, 'write "limit: 1000"'],
  [counter('{ limit: 2,500,000 }'), 5, 'write "limit: 2500000"'],
  [counter('{ limit: 1.000 }'), 5, 'decimal point; write 1000'],
  [counter('{ limit: 0100 }'), 5, 'octal; write 100'],
  [counter('{ limit: "100" }'), 5, 'write it without quotes'],
  [counter('{ limt: }'), 5, 'spec.limt: unknown field'],
  [counter('\n  limit: 1,000'), 6, 'write 1000'],
  [counter('\n  limit:100'), 5, 'write a space after each colon'],
  [counter('\n  limit:100\n  type: Quota'), 6, 'write a space after the colon'],
  [counter('\n  overrides: { a: 1,\n    org:7:500 }'), 7, 'write "org:7: 500"'],
  [counter('{ overrides: { a: 1,000, b: 2 } }'), 5, 'write "a: 1000"'],
  [counter('{ overrides: { a:1 b: 2 } }'), 5, 'looks like two entries'],
  [counter('{ overrides: { 7: 1, "7": 2 } }'), 5, 'given twice'],
  [counter('{ overrides: { “acme”: 2 } }'), 5, 'write straight ones'],
  [counter('\n  overrides:\n    acme:: 5'), 7, 'has a stray :'],
  [counter('\n  overrides:\n    \u00a0acme: 5'), 7, 'no-break or invisible space'],
  [counter('\n  overrides:\n    acme: 5\n    limit: 3'), 8, 'move it out of "overrides"'],
  [lock('{ ttl: 1,5s }'), 5, 'write "ttl: 1.5s"'],
  [lock('{ minInterval: 1d }'), 5, 'write 24h'],
  [lock('{ ttl: 1 min 30 sec }'), 5, 'write 90s'],
  [lock('{ maxHold: 0 }'), 5, 'write 0s'],
  [lock('{ ttl: 2h }'), 5, 'maxHold, which is 1h unless you set it'],
  [manifestOf('Store', '{ billing: { mode:Provisioned } }'), 5, 'write "mode: Provisioned"'],
  [lock('{}').replace('\n  name: sample', ' { name: a, namespace:b }'), 3, '"namespace: b"'],
  [lock('{}').replace('tallylock', 'tally-lock'), 1, 'must be tallylock.dev/v1alpha1'],
  [lock('{}') + counter('{}'), 6, 'put a line of --- between two manifests'],
  ['apiVersion: v1\nkind: List\nItems: []', 1, 'items: is missing'],
])('%j is refused at line %d: %s', (text, line, fix) => {
  expect(() => read(text)).toThrow(`shop.yaml:${line}: `);
  expect(() => read(text)).toThrow(fix);
});

test.each([
  ['{ overrides: { "limit": 3, "a:1 b": 4 } }', { limit: 3, 'a:1 b': 4 }],
  ['{ limit: 1, overrides: { limit: 3, type: 4 } }', { limit: 3, type: 4 }],
  ['{ overrides: { 1: 5,200: 6, org:7: 007, YQ==: 8 } }', { 1: 5, 200: 6, 'org:7': 7, 'YQ==': 8 }],
  ['{ overrides: { <<: { a: 1 }, b: 2.0, gone: } }', { a: 1, b: 2 }],
])('%s is no slip', (spec, overrides) => {
  expect(read(counter(spec))[0]).toHaveProperty('overrides', new Map(Object.entries(overrides)));
});

test("another project's objects are not judged", () => {
  const other = 'apiVersion: v1\nkind: Pod\nspec: { defaultMode: 0644, a:b }\n---\n';
  expect(read(other + lock('{}'))).toEqual(read(lock('{}')));
});

/** Every text that is one slip of spacing, punctuation or case away. */
function* slipsOf(text: string): Generator<string> {
  const put = (at: number, cut: number, what: string) =>
    text.slice(0, at) + what + text.slice(at + cut);
  for (const { index, 0: mark } of text.matchAll(/[ :,{}\n]/g)) {
    for (const other of ['', ' ', '\t', '\u00a0', ':', ';', ',', '=', mark + mark, ` ${mark}`]) {
      yield put(index, 1, other);
    }
  }
  for (const { index } of text.matchAll(/\n/g)) yield put(index + 1, 0, '  ');
  for (const { index } of text.matchAll(/\n {2}/g)) yield put(index + 1, 2, '');
  for (const { index } of text.matchAll(/(?<=\d)000\b/g)) {
    for (const separator of [',', '.', ' ', "'", ', ']) yield put(index, 0, separator);
  }
  for (const { index, 0: word } of text.matchAll(/\b(?!acme|beta|batch)[a-z]+/gi)) {
    yield put(index, word.length, word.toLowerCase());
    yield put(index, word.length, word.toUpperCase());
  }
}

test.each([
  counter('{ overrides: { acme: 5000, beta: 20 }, limit: 1000, enforcement: Strict }'),
  counter('\n  overrides:\n    acme: 5000\n    beta: 20\n  limit: 1000\n  enforcement: Strict'),
  lock('{ ttl: 1000ms, groupPermits: { batch: 1000 }, permits: 2000, reentrant: false }'),
  lock('\n  groupPermits:\n    batch: 1000\n  permits: 2000\n  minInterval: 23h'),
])('no single slip changes the meaning of %j', (clean) => {
  const meant = read(clean);
  let refused = 0;
  for (const text of slipsOf(clean)) {
    let found;
    try {
      found = read(text);
    } catch (error) {
      expect((error as Error).message).toMatch(/^shop\.yaml:\d+: /);
      refused++;
      continue;
    }
    expect({ text, found }).toEqual({ text, found: meant });
  }
  expect(refused).toBeGreaterThan(100);
});
