import { is } from '../../clauses.ts';
import { StoreError, type ThrottleCause } from '../../errors.ts';
import { updateItem } from '../../format.ts';
import type { ItemKey, Table } from '../../table.ts';

/**
 * The limit that writes to the item meet now, if any. A throttled transaction does not say, but a
 * plain write does. This one can never apply.
 */
export async function askThrottleCause(
  table: Table,
  key: ItemKey,
): Promise<ThrottleCause | undefined> {
  try {
    await table.write(updateItem(key, [], is('v', '=', 0)));
    return undefined;
  } catch (error) {
    if (error instanceof StoreError) return error.throttledBy;
    throw error;
  }
}
