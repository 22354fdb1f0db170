// The counters table as the checks read it: straight from the items, by the documented layout.
import type { MemoryTable } from '../store/memory-table.ts';

/** One key in one period. */
export interface Account {
  readonly key: string;
  readonly period: string;
  bestEffort: number;
  epoch: number;
  eventual: number;
  /** The amounts of the entries that are known to stand. */
  readonly entries: Map<string, number>;
  admitted: number;
  /** With those whose add or remove is still undecided. */
  present: number;
  /** What the entries say that the eventual count has of them. */
  counted: number;
  drained: boolean;
}

export function readAccounts(table: MemoryTable): Map<string, Account> {
  const accounts = new Map<string, Account>();
  for (const item of table.items.values()) {
    const [type, counter, key, part] = String(item.pk).split('#');
    if (!type!.startsWith('quota')) continue;
    const name = `${counter} ${key}`;
    const account = accounts.get(name) ?? {
      key: key!,
      period: counter!.split('@')[1] ?? '',
      entries: new Map(),
      drained: true,
      ...{ bestEffort: 0, epoch: 0, eventual: 0, admitted: 0, present: 0, counted: 0 },
    };
    accounts.set(name, account);
    const [count, amount] = [Number(item.count ?? 0), Number(item.amount)];
    if (part === 'best-effort')
      Object.assign(account, { bestEffort: count, epoch: item.epoch ?? 0 });
    else if (part === 'eventual') account.eventual = count;
    else {
      const is = (...states: string[]) => states.includes(item.state as string);
      if (is('admitted', 'counted')) {
        account.entries.set(String(item.sk), amount);
        account.admitted += amount;
      }
      if (is('pending', 'admitted', 'counted', 'removing')) account.present += amount;
      account.counted += (item.counted ? amount : 0) + Number(item.inherited ?? 0);
      if (!is('counted', 'gone')) account.drained = false;
    }
  }
  return accounts;
}
