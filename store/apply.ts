import type { Definition } from '../core/definitions/types.ts';
import { saveDefinitions, type SaveOutcome } from '../core/definitions/stored.ts';
import { connectStore, type StoreOptions } from './connect.ts';
import { ensureTables } from './ensure-tables.ts';

export interface Applied {
  readonly createdTables: readonly string[];
  /** In the order of the definitions. */
  readonly outcomes: readonly SaveOutcome[];
}

/** Creates the store's tables if need be, and saves the definitions. It removes none. */
export async function applyDefinitions(
  options: StoreOptions,
  definitions: readonly Definition[],
): Promise<Applied> {
  const createdTables = await ensureTables(options);
  // Someone at a terminal may be far from the region, or waiting on single sign-on.
  const store = connectStore({ deadlineMs: 10_000, ...options });
  try {
    const table = { runtime: options.runtime, table: store.locks };
    return { createdTables, outcomes: await saveDefinitions(table, definitions) };
  } finally {
    store.close();
  }
}
