import { expect, test } from '@jest/globals';
import fc from 'fast-check';
import { formatDuration, formatJson, formatTable, harmless } from '../../cli/output.ts';

test('spells out escape sequences and reordering marks, and keeps ordinary text', () => {
  expect(harmless('\u001b[2J\r\u009b\u202e café 注文')).toBe(
    '\\u001b[2J\\u000d\\u009b\\u202e café 注文',
  );
});

test('shows the characters without width that make two keys look alike, and keeps joiners', () => {
  expect(harmless('\ufeffac\u200bme 👩\u200d💻')).toBe('\\ufeffac\\u200bme 👩\u200d💻');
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

test('what does not fit goes below its row, and nothing is cut', () => {
  const rows = [
    ['order-1', 'a'.repeat(32), 'held', 'web-1'],
    ['order-2', '', 'free', ''],
  ];
  expect(formatTable(['KEY', 'OWNER', 'STATE', 'POD'], rows, 44).split('\n')).toEqual([
    'KEY      OWNER',
    `order-1  ${'a'.repeat(32)}`,
    '  state: held  pod: web-1',
    'order-2  -',
    '  state: free',
  ]);
});

test('a last column of words is wrapped, but not inside quotes', () => {
  const fix = 'look at the region, and then run "tallylock apply -f FILE" once more';
  expect(formatTable([], [['fix', fix]], 45).split('\n')).toEqual([
    'fix  look at the region, and then run',
    '     "tallylock apply -f FILE" once more',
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
