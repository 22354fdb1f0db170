// The counters table as the checks read it: straight from the items, by the documented layout.
import type { Item } from '../../../core/table.ts';
import type { MemoryTable } from '../store/memory-table.ts';

export interface Ledger {
  readonly bestEffort: number;
  readonly doubt: number;
  readonly eventual: number;
  /** The sum of the entries that are known to stand. */
  readonly admitted: number;
  /** With those whose add or remove is still undecided. */
  readonly present: number;
  /** Whether every entry is finished. */
  readonly drained: boolean;
  readonly reservations: number;
}

export function readLedger(table: MemoryTable): Ledger {
  const items = [...table.items.values()];
  const count = (name: string, attribute = 'count'): number =>
    Number(items.find(({ pk }) => String(pk).endsWith(`#${name}`))?.[attribute] ?? 0);
  const entries = (...states: string[]): Item[] =>
    items.filter(({ state }) => states.includes(state as string));
  const sum = (...states: string[]): number =>
    entries(...states).reduce((total, { amount }) => total + Number(amount), 0);
  return {
    bestEffort: count('best-effort'),
    doubt: count('best-effort', 'doubt'),
    eventual: count('eventual'),
    admitted: sum('admitted', 'counted'),
    present: sum('pending', 'admitted', 'counted', 'removing'),
    drained: entries('pending', 'admitted', 'removing', 'removed').length === 0,
    reservations: entries('counted').filter(({ lapsesAt }) => lapsesAt !== undefined).length,
  };
}
