// Reads a text file in whichever of the usual encodings it was saved.
import { isAscii, isUtf8 } from 'node:buffer';
import { createReadStream } from 'node:fs';
import { open } from 'node:fs/promises';
import { createInterface } from 'node:readline';
import iconv from 'iconv-lite';
import { invalid } from '../../../core/input.ts';

export type Encoding = 'utf-8' | 'utf-16le' | 'utf-16be' | 'windows-1252';

/** The first bytes of ZIP (and so of .xlsx and .ods), of .xls, and of gzip. */
const PACKED = /^(504b0304|d0cf11e0|1f8b)/;

export async function detectEncoding(path: string): Promise<Encoding> {
  const head = await readHead(path);
  const hex = head.toString('hex', 0, 4);
  if (PACKED.test(hex)) throw invalid('this is a workbook or an archive; save it as CSV');
  if (/^(fffe0000|0000feff)/.test(hex)) throw invalid('this is UTF-32; save it as UTF-8');
  if (hex.startsWith('fffe')) return 'utf-16le';
  if (hex.startsWith('feff')) return 'utf-16be';
  // Without a byte-order mark, UTF-16 shows by the zero in each character of the header.
  const zeros = (parity: number): number => head.filter((b, at) => !b && at % 2 === parity).length;
  if (zeros(1) > head.length / 8) return 'utf-16le';
  if (zeros(0) > head.length / 8) return 'utf-16be';
  return byteEncoding(path);
}

/** The text in pieces, without a byte-order mark. */
export async function* readText(path: string, encoding: Encoding): AsyncGenerator<string> {
  const decoder = iconv.getDecoder(encoding);
  for await (const bytes of createReadStream(path)) yield decoder.write(bytes as Buffer);
  yield decoder.end() ?? '';
}

/** Not `readline`, which also ends a line at U+2028 and U+2029. In CSV and JSON those are text. */
export async function* splitLines(text: AsyncIterable<string>): AsyncGenerator<string> {
  let rest = '';
  let afterReturn = false;
  for await (const piece of text) {
    if (piece === '') continue;
    const lines = (afterReturn ? piece.replace(/^\n/, '') : piece).split(/\r\n|\n|\r/);
    afterReturn = piece.endsWith('\r');
    lines[0] = rest + lines[0];
    rest = lines.pop() ?? '';
    yield* lines;
  }
  if (rest !== '') yield rest;
}

async function readHead(path: string): Promise<Buffer> {
  const file = await open(path);
  try {
    const { buffer, bytesRead } = await file.read(Buffer.alloc(256));
    return buffer.subarray(0, bytesRead);
  } finally {
    await file.close();
  }
}

/** Takes the whole file, since its only accent may be in the last line. */
async function byteEncoding(path: string): Promise<Encoding> {
  const first: { utf8?: number; other?: number } = {};
  let line = 0;
  const input = createReadStream(path, 'latin1');
  for await (const text of createInterface({ input, crlfDelay: Infinity })) {
    const bytes = Buffer.from(text, 'latin1');
    line++;
    if (!isAscii(bytes)) first[isUtf8(bytes) ? 'utf8' : 'other'] ??= line;
  }
  if (first.other === undefined) return 'utf-8';
  if (first.utf8 === undefined) return 'windows-1252';
  throw invalid(`line ${first.utf8} is UTF-8 and line ${first.other} is not; save it all as UTF-8`);
}
