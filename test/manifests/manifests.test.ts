import fc from 'fast-check';
import { LOCK_DEFAULTS } from '../../core/definitions/types.ts';
import { TallylockError } from '../../core/errors.ts';
import { parseManifests } from '../../core/manifests/files.ts';
import { toDefinition } from '../../core/manifests/resource.ts';
import { specOf } from '../../core/manifests/spec-of.ts';
import { manifestOf, MANIFESTS } from './cases.ts';

const read = (content: string | Uint8Array) => parseManifests([{ file: 'shop.yaml', content }]);
const definitionOf = (kind: string, spec: string) => read(manifestOf(kind, spec)).definitions[0];

test.each(MANIFESTS.filter(({ refused }) => !refused))('accepts $title', ({ text }) => {
  const { definitions, skipped } = read(text);
  expect(definitions.length + skipped.length).toBe(1);
});

test.each(MANIFESTS.filter(({ refused }) => refused))('refuses $title', ({ text, refused }) => {
  expect(() => read(text)).toThrow(`": ${refused}`);
});

test('the spec that is shown for a definition gives that definition', () => {
  const all = MANIFESTS.flatMap(({ text, refused }) => (refused ? [] : read(text).definitions));
  expect(all.map((one) => toDefinition(one.kind, one.name, specOf(one)))).toEqual(all);
});

test('an empty spec gives the defaults', () => {
  expect(definitionOf('Lock', '')).toEqual({ ...LOCK_DEFAULTS, name: 'sample' });
  expect(definitionOf('Counter', '')).toEqual({
    kind: 'Counter',
    name: 'sample',
    type: 'Quota',
    overrides: new Map(),
    enforcement: 'Hybrid',
  });
});

test.each([
  ['{maxHold: 5s}', { ttlMs: 5000, maxHoldMs: 5000 }],
  ['{maxHold: 0s}', { ttlMs: 30_000, maxHoldMs: 0 }],
  ['{ttl: 1.001s, minInterval: 1h30m5ms}', { ttlMs: 1001, minIntervalMs: 5_400_005 }],
  ['{reentrant: no, lockDelay: 1.5m}', { reentrant: false, lockDelayMs: 90_000 }],
])('reads the Lock %s', (spec, expected) => {
  expect(definitionOf('Lock', spec)).toMatchObject(expected);
});

test('keys stay as they were written', () => {
  const keys = ['__proto__', '123456789012345678901', '2026-01-01', '12:30', '007', 'no', '12e345'];
  const overrides = `{overrides: {${keys.map((key) => `${key}: 1`).join(', ')}}}`;
  expect(definitionOf('Counter', overrides)).toHaveProperty(
    'overrides',
    new Map(keys.map((key) => [key, 1])),
  );
});

describe('files as people save them', () => {
  const lock = manifestOf('Lock', '\n  ttl: 5s', 'orders');
  const counter = manifestOf('Counter', '\n  overrides:\n    café: 5', 'projects');
  const clean = `${lock}---\n${counter}`;
  const item = (text: string) => `- ${text.trimEnd().replaceAll('\n', '\n  ')}\n`;
  const utf16 = (text: string) => Buffer.from(text, 'utf16le');
  const others =
    'apiVersion: apps/v1\nkind: Deployment\nmetadata: {name: web}\n---\n' +
    'apiVersion: pkg.crossplane.io/v1beta1\nkind: Lock\nmetadata: {name: lock}\npackages: []\n';

  test.each<[string, string | Buffer]>([
    ['a byte-order mark', Buffer.from(`\uFEFF${clean}`)],
    ['joined files with a mark each', Buffer.from(`\uFEFF${lock}\uFEFF---\n${counter}`)],
    ['UTF-16', utf16(`\uFEFF${clean}`)],
    ['big-endian UTF-16', utf16(`\uFEFF${clean}`).swap16()],
    ['UTF-16 without a mark', utf16(clean)],
    ['CRLF', clean.replaceAll('\n', '\r\n')],
    ['empty documents', `---\n# nothing\n---\n${clean}---\n`],
    ['a List', `apiVersion: v1\nkind: List\nitems:\n${item(lock)}${item(counter)}`],
    ['other kinds', `${others}---\n${clean}`],
    ['a repeated object', `${clean}---\n${lock}`],
    ['what kubectl get prints', `${clean.replace('orders', 'orders\n  uid: "1"')}status: {}\n`],
  ])('%s reads like a clean file', (_, content) => {
    const { definitions } = read(content);
    expect(definitions).toEqual(read(clean).definitions);
    expect(definitions).toHaveLength(2);
  });

  test.each<[string | Buffer, string]>([
    [Buffer.from(clean, 'latin1'), 'shop.yaml:14: the text is not valid UTF-8'],
    [lock.replace('  ttl', '\tttl'), 'shop.yaml:6: not valid YAML: Tabs'],
    [lock.replace(': ', ':\u00a0'), 'no-break or invisible space'],
    [`${lock}  ttl: 6s\n`, 'shop.yaml:7: not valid YAML: Map keys must be unique'],
    [`${lock}status: &a [*a]\n`, 'shop.yaml:1: not valid YAML'],
    ['just text', 'shop.yaml:1: expected a manifest'],
    [lock.replace('kind: Lock\n', ''), 'kind: is missing'],
    [lock.replace('v1alpha1', 'v1'), 'apiVersion: must be tallylock.dev/v1alpha1'],
    [lock.replace('tallylock.dev/', ''), 'apiVersion: must be tallylock.dev/v1alpha1'],
    [lock.replace('tallylock', 'talylock'), 'apiVersion: must be tallylock.dev/v1alpha1'],
    [lock.replace('Lock', 'lock'), 'kind: must be one of Lock, Counter, Store'],
    [lock.replace('ttl', '"\\e[2J"'), 'spec["\\u001b[2J"]: unknown field'],
    [`${lock}---\n${lock.replace('5s', '6s')}`, 'differs from the one at shop.yaml:1'],
    [`kind: List\nitems:\n${item(counter)}${item(lock.replace('5s', '5'))}`, 'shop.yaml:15: Lock'],
  ])('a broken file is refused with its cause (%#)', (content, message) => {
    expect(() => read(content)).toThrow(message);
  });

  test('any damage to a file gives definitions or a message, never a crash', () => {
    const edit = fc.tuple(
      fc.nat(clean.length),
      fc.nat(6),
      fc.stringMatching(/^[-:&*!?{[\n a1~<]{0,4}$/),
    );
    const property = fc.property(fc.array(edit, { maxLength: 3 }), (edits) => {
      const text = edits.reduce(
        (t, [at, cut, put]) => t.slice(0, at) + put + t.slice(at + cut),
        clean,
      );
      try {
        read(text);
        return true;
      } catch (error) {
        return error instanceof TallylockError && /^shop\.yaml:\d+: /.test(error.message);
      }
    });
    fc.assert(property, { seed: 1, numRuns: 300 });
  });
});

test('one error lists the problems of every file, by line, object and field', () => {
  const sources = [
    { file: 'a.yaml', content: manifestOf('Lock', '\n  ttl: 48h', 'orders') },
    { file: 'b.yaml', content: manifestOf('Counter', '\n  limit: 1\n  limits: 2', 'seats') },
  ];
  expect(() => parseManifests(sources)).toThrow(
    'a.yaml:6: Lock "orders": spec.ttl: must be from 100ms to 24h (found "48h")\n' +
      'b.yaml:7: Counter "seats": spec.limits: unknown field (known: type, limit, ',
  );
});
