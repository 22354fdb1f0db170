import { expect, test } from '@jest/globals';
import fc from 'fast-check';
import { formatDuration, formatJson, formatTable, harmless } from '../../cli/output.ts';

test('spells out escape sequences and reordering marks, and keeps ordinary text', () => {
  expect(harmless('\u001b[2J\r\u009b\u202e café 注文')).toBe(
    '\\u001b[2J\\u000d\\u009b\\u202e café 注文',
  );
});

test('aligns columns, fills gaps, and keeps each row on one line', () => {
  const table = formatTable(
    ['KEY', 'TOKEN', 'POD'],
    [
      ['a\nb', 7n, undefined],
      ['c', 0, 'web-1'],
    ],
  );
  expect(table.split('\n')).toEqual([
    'KEY       TOKEN  POD',
    'a\\u000ab  7      -',
    'c         0      web-1',
  ]);
});

test('JSON reads back as the same text and holds no control character', () => {
  const text = fc.string({ unit: fc.constantFrom(...'a\\"\n\u0000\u001b\u007f\u009b\u202e😀') });
  fc.assert(
    fc.property(text, (key) => {
      const json = formatJson({ key, token: 2n ** 62n }, 0);
      expect(JSON.parse(json)).toEqual({ key, token: '4611686018427387904' });
      expect(json).not.toMatch(/[\p{Control}\u202e]/u);
    }),
    { seed: 1 },
  );
});

test.each([
  [0, '0s'],
  [250, '250ms'],
  [42_900, '42s'],
  [185_000, '3m5s'],
  [3_605_000, '1h'],
  [187_260_000, '2d4h'],
])('%d ms reads as %s', (ms, text) => {
  expect(formatDuration(ms)).toBe(text);
});
