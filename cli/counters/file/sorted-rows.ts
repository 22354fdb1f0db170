// The rows of a file, in the order of their keys and ids. They are kept on disk, so a file of any
// length can be checked whole before the first of them is written.
import { Level } from 'level';
import type { Row } from './row.ts';

const PAGE = 1_000;

export interface NumberedRow extends Row {
  readonly line: number;
}

export class SortedRows {
  /** Without repeats. */
  size = 0;
  readonly #level: Level<string, [amount: string, line: number]>;

  constructor(folder: string) {
    const small = { cacheSize: 1 << 20, writeBufferSize: 1 << 20, maxOpenFiles: 64 };
    this.#level = new Level(folder, { valueEncoding: 'json', ...small });
  }

  /** Returns each row that gives its id another amount than an earlier one, with that one. */
  async add(rows: readonly NumberedRow[]): Promise<[NumberedRow, NumberedRow][]> {
    const stored = await this.#level.getMany(rows.map(nameOf));
    const fresh = new Map<string, [string, number]>();
    const clashes: [NumberedRow, NumberedRow][] = [];
    rows.forEach((row, at) => {
      const name = nameOf(row);
      const earlier = stored[at] ?? fresh.get(name);
      if (!earlier) fresh.set(name, [String(row.amount), row.line]);
      else if (BigInt(earlier[0]) !== row.amount) clashes.push([row, decode([name, earlier])]);
    });
    await this.#level.batch([...fresh].map(([key, value]) => ({ type: 'put', key, value })));
    this.size += fresh.size;
    return clashes;
  }

  async lacking(key: string, ids: readonly string[]): Promise<string[]> {
    const stored = await this.#level.getMany(ids.map((id) => nameOf({ key, id })));
    return ids.filter((_, at) => !stored[at]);
  }

  async *pages(): AsyncGenerator<Row[]> {
    const iterator = this.#level.iterator({ highWaterMarkBytes: 1 << 20 });
    try {
      for (let page; (page = await iterator.nextv(PAGE)).length > 0;) yield page.map(decode);
    } finally {
      await iterator.close();
    }
  }

  close(): Promise<void> {
    return this.#level.close();
  }
}

function nameOf({ key, id }: Pick<Row, 'key' | 'id'>): string {
  return JSON.stringify([key, id]);
}

function decode([name, [amount, line]]: [string, [string, number]]): NumberedRow {
  const [key, id] = JSON.parse(name) as [string, string];
  return { key, id, amount: BigInt(amount), line };
}
