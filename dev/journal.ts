// Keeps the database in a directory. LevelDB writes a batch whole or not at all, and its lock on
// the directory ends with the process, however that ends.
import { join } from 'node:path';

import { Level } from 'level';

import type { Edit } from './database.ts';

export interface Journal {
  readonly saved: Edit[];
  append(edits: readonly Edit[]): void;
  /** Resolves once all that was appended would survive a kill. After one failure, always rejects. */
  written(): Promise<void>;
  close(): Promise<void>;
}

const FORMAT: Edit = { space: 'journal', key: 'format', value: 1 };

export async function openJournal(dataDir: string): Promise<Journal> {
  // A folder of its own, because LevelDB deletes any file whose name looks like one of its own.
  const level = new Level<[string, string], unknown>(join(dataDir, 'store'), {
    keyEncoding: 'json',
    valueEncoding: 'json',
  });
  const saved: Edit[] = [];
  try {
    await level.open();
    for (const [[space, key], value] of await level.iterator().all()) {
      saved.push({ space, key, value });
    }
    const format = await level.get([FORMAT.space, FORMAT.key]);
    if (format === undefined) await level.put([FORMAT.space, FORMAT.key], FORMAT.value);
    else if (format !== FORMAT.value) throw new Error('a newer Tallylock wrote it');
  } catch (error) {
    await level.close();
    throw explain(dataDir, error as Error);
  }

  let waiting: Edit[] = [];
  let written = Promise.resolve();
  const write = (): Promise<void> => {
    const edits = waiting;
    waiting = [];
    return level.batch(
      edits.map(({ space, key, value }) =>
        value === undefined
          ? { type: 'del', key: [space, key] }
          : { type: 'put', key: [space, key], value },
      ),
    );
  };
  return {
    saved,
    append(edits) {
      // One batch at a time keeps the order; whatever arrives meanwhile shares the next one.
      if (waiting.length === 0) {
        written = written.then(write);
        // The failure reaches every later request through written().
        written.catch(() => {});
      }
      for (const edit of edits) waiting.push(edit);
    },
    written: () => written,
    close: () => written.finally(() => level.close()),
  };
}

function explain(dataDir: string, error: Error): Error {
  const cause = (error.cause ?? error) as NodeJS.ErrnoException;
  const problem =
    cause.code === 'LEVEL_LOCKED'
      ? 'is in use by another tallylock dev; stop that one, or choose another directory'
      : `cannot be used: ${cause.message}`;
  return new Error(`data directory ${JSON.stringify(dataDir)} ${problem}`, {
    cause: error,
  });
}
