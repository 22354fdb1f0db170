// Import files as people save them.
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { Readable } from 'node:stream';
import { afterAll, expect, test } from '@jest/globals';
import fc from 'fast-check';
import { CSV_HEADER, formatCsv } from '../../cli/counters/file/csv.ts';
import { splitLines } from '../../cli/counters/file/encoding.ts';
import { withImportFile } from '../../cli/counters/file/import-file.ts';
import { formatJsonLine } from '../../cli/counters/file/json-lines.ts';

const folder = mkdtempSync(join(tmpdir(), 'tallylock-files-'));
afterAll(() => rmSync(folder, { recursive: true }));

function read(content: string | Buffer) {
  writeFileSync(join(folder, 'rows'), content);
  return withImportFile(join(folder, 'rows'), async ({ rows }) => {
    const found = [];
    for await (const page of rows.pages())
      found.push(...page.map(({ key, id, amount }) => [key, id, amount]));
    return found;
  });
}

const CLEAN = 'key,id,amount\nacme,007,1\nacme,7,2500\nmüller,5 €,3\n';
const ROWS = [
  ['acme', '007', 1n],
  ['acme', '7', 2500n],
  ['müller', '5 €', 3n],
];

test.each([
  ['as it is', CLEAN],
  ['semicolons', CLEAN.replaceAll(',', ';')],
  ['tabs and CRLF', CLEAN.replaceAll(',', '\t').replaceAll('\n', '\r\n')],
  ['CR, and none at the end', CLEAN.trim().replaceAll('\n', '\r')],
  ['a byte-order mark', `\ufeff${CLEAN}`],
  ['UTF-16', Buffer.from(`\ufeff${CLEAN}`, 'utf16le')],
  ['UTF-16, big-endian and unmarked', Buffer.from(CLEAN, 'utf16le').swap16()],
  ['Windows-1252', Buffer.from(CLEAN.replace('€', '\x80'), 'latin1')],
  ['a title', `sep=,\nThe "big" list; by key\n,,\n\n${CLEAN}`],
  ['a line separator in its title', `All tenants\u2028December\n${CLEAN}`],
  ['empty rows', CLEAN.replaceAll('\n', '\n\n,,\n  \n')],
  ['itself, twice', CLEAN + CLEAN],
  ['itself and its byte-order mark, twice', `\ufeff${CLEAN}\ufeff${CLEAN}`],
  [
    'other headers and spaces',
    ',"AMOUNT", Name , Id ,Key\n,,x, 007 ,acme\n,2 500,"a,b",7,acme\n,3.0,,5 €,müller',
  ],
  [
    'JSON Lines',
    '{"key":"acme","id":"007","name":"a\u2028b\u2029c"}\n\n{"Id":7,"key":"acme","amount":2500}\r\n{"key":"müller","id":"5 €","amount":"3"}',
  ],
])('a file with %s gives the same rows', async (_, content) => {
  expect(await read(content)).toEqual(ROWS);
});

test.each([
  ['1,234,567', 1234567n],
  ['1.234.567,00', 1234567n],
  ['2.500E+03', 2500n],
  ['12,34,567', 1234567n],
  ["1'234", 1234n],
  ['9223372036854775807', 2n ** 63n - 1n],
])('the amount %s is %s', async (text, amount) => {
  expect(await read(`key;id;amount\na;b;${text}`)).toEqual([['a', 'b', amount]]);
});

test.each([
  ['key;id;amount\na;b;1,000', 'line 2: amount "1,000" is ambiguous'],
  ['title\nkey,id,amount\n\na,b,1.500', 'line 4: amount "1.500" is ambiguous'],
  ['key,id,amount\r\na,"b\r\nc",1\r\na,d,2.5', 'line 4: amount "2.5" must be a whole number'],
  ['key,id,amount\na,b,1.2E+11', 'line 2: amount "1.2E+11" may have been rounded'],
  ['key,id,amount\na,b,10 GB\na,c,0\na,d,-1', /line 2: .*\n.*line 3: .*\n.*line 4: /],
  ['key,id,amount\na,b,1,000', 'line 2: it has 4 values and the header has 3'],
  [
    'key,id,amount\na,b,1\nx,b,2\na,b,2',
    'line 4: id "b" of key "a" has amount 2 here and 1 on line 2',
  ],
  [
    `key,id,amount\n${Array.from({ length: 1500 }, (_, n) => `a,${n},1\n`).join('')}a,0,2`,
    'line 1502: id "0"',
  ],
  ['key,id,amount\na,b,1\nTotal,,1', 'line 3: id is empty'],
  ['key,id\na,b\na,"c\na,d\n', 'line 3: a quote is out of place'],
  ['key,id,Amount (GB)\na,b,5', '"Amount (GB)" may be the amount'],
  ['key,id,ID\na,b,c', 'id is named twice'],
  ['key,id\nacme,a\nid,key\nb,acme', 'line 3: it is a header unlike the one on line 1'],
  ['key,id,amount\nacme,a,2\nID,Key\nb,acme', 'line 3: it is a header unlike'],
  ['key,id,name\nacme,a,x\nkey,id,amount\nacme,b,500', 'line 3: it is a header unlike'],
  ['acme,1\nacme,2', 'no header names the columns key and id'],
  [Buffer.from('key,id\na,\xc3\xbc\na,\xfc', 'latin1'), 'line 2 is UTF-8 and line 3 is not'],
  ['PK\x03\x04', 'save it as CSV'],
  ['{"key":"a","id":"b"}\n{"key":"a","id":', 'line 2: it is not one whole JSON object'],
  ['{"key":"a","id":true}', 'line 1: id must be a string or a number'],
])('a doubtful file is refused: case %#', async (content, message) => {
  await expect(read(content)).rejects.toThrow(message);
});

test('a row with an amount is no header, whatever its key and id', async () => {
  expect(await read('key,id,amount\nkey,id,1')).toEqual([['key', 'id', 1n]]);
});

test('lines are the same wherever the pieces of a text end', async () => {
  const pieces = Readable.from(['a', 'b\r', '', '\n', '\nc\r', 'd']);
  expect(await Readable.from(splitLines(pieces)).toArray()).toEqual(['ab', '', 'c', 'd']);
});

test('a long number as a JSON id keeps its digits', async () => {
  expect(await read('{"key":"a","id":12345678901234567891}')).toEqual([
    ['a', '12345678901234567891', 1n],
  ]);
});

test('what is exported is no formula, and is read back unchanged', async () => {
  expect(formatCsv({ key: '=1+1', id: '-x', amount: 1n })).toBe("'=1+1,'-x,1");
  const unit = fc.constantFrom(...'=+-@\'"\t\r\n ,;|\\a0é😀\ufeff\u00a0\u2028');
  const texts = fc.sample(fc.string({ unit, minLength: 1, maxLength: 4 }), {
    numRuns: 2000,
    seed: 1,
  });
  const rows = [...new Set(texts)].map((text) => ({ key: text, id: text, amount: 2n ** 60n + 1n }));
  const expected = rows.map((row) => Object.values(row)).sort();
  for (const lines of [[CSV_HEADER, ...rows.map(formatCsv)], rows.map(formatJsonLine)]) {
    expect((await read(lines.join('\n'))).sort()).toEqual(expected);
  }
});
