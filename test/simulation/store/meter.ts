// Bills the requests to a table with capacity, and refuses those that it cannot afford.
import { StoreError } from '../../../core/errors.ts';
import type { Item } from '../../../core/table.ts';
import { Capacity, unitsFor, type Charge, type Limits, type Use } from '../../rig/capacity.ts';
import type { World } from '../world/world.ts';
import { billedBytes } from './items.ts';

/** One item of a write. Where the condition failed, `after` is `before`. */
export interface Written {
  readonly pk: string;
  readonly before: Item | undefined;
  readonly after: Item | undefined;
}

/** Writes to the sparse index are billed, but the index has no limits of its own here. */
export type Cost = Use | 'index';

export class Meter {
  readonly capacity: Capacity;
  /** Throttles the requests that it picks, as if others kept their partition busy. */
  crowded: ((use: Use, pk: string) => boolean) | undefined;
  throttles = 0;
  readonly #world: World;
  readonly #table: string;
  readonly #units: Record<Cost, Map<string, number>> = {
    read: new Map(),
    write: new Map(),
    index: new Map(),
  };

  constructor(world: World, table: string, limits: Limits) {
    this.#world = world;
    this.#table = table;
    this.capacity = new Capacity(limits, () => world.now);
  }

  /** The units since `reset`, of all partition keys or of those picked. */
  units(cost: Cost, picks: (pk: string) => boolean = () => true): number {
    let sum = 0;
    for (const [pk, units] of this.#units[cost]) if (picks(pk)) sum += units;
    return sum;
  }

  reset(): void {
    for (const units of Object.values(this.#units)) units.clear();
    this.throttles = 0;
  }

  /** A page is billed as one item. A read through an index is not consistent, and costs half. */
  read(pk: string, items: readonly (Item | undefined)[], consistent = true): void {
    const bytes = items.reduce((sum, item) => sum + billedBytes(item), 0);
    this.#spend('read', [{ pk, units: unitsFor('read', bytes) / (consistent ? 1 : 2) }]);
  }

  write(items: readonly Written[], inTransaction: boolean): void {
    const charges = items.map(({ pk, before, after }) => {
      const units = unitsFor('write', Math.max(billedBytes(before), billedBytes(after)));
      return { pk, units: inTransaction ? 2 * units : units };
    });
    this.#spend('write', charges, inTransaction);
    for (const { pk, before, after } of items) {
      if (before?.upk === after?.upk && before?.usk === after?.usk) continue;
      this.#bill('index', { pk, units: (before?.upk ? 1 : 0) + (after?.upk ? 1 : 0) });
    }
  }

  /** A cancelled transaction does not say which limit it met. */
  #spend(use: Use, charges: readonly Charge[], inTransaction = false): void {
    const cause = charges.some(({ pk }) => this.crowded?.(use, pk))
      ? 'partition'
      : this.capacity.spend(use, charges)?.cause;
    if (cause === undefined) return charges.forEach((charge) => this.#bill(use, charge));
    this.throttles++;
    this.#world.reach(`${use} over the ${cause}'s limit`);
    throw new StoreError('throttled', `a ${use} on ${this.#table} was throttled`, {
      throttledBy: inTransaction ? undefined : cause,
    });
  }

  #bill(cost: Cost, { pk, units }: Charge): void {
    this.#units[cost].set(pk, (this.#units[cost].get(pk) ?? 0) + units);
  }
}
