// DynamoDB's documented limits on throughput, for one table. The simulator and the fault proxy
// share it. It has neither the burst capacity that DynamoDB may lend, nor partitions that split.
import type { ThrottleCause } from '../../core/errors.ts';

export type Use = 'read' | 'write';

export interface Limits {
  /** Partition keys are spread over these by a hash. */
  readonly partitions: number;
  /** Units a second. */
  readonly perPartition: Readonly<Record<Use, number>>;
  readonly perTable: Readonly<Record<Use, number>>;
}

export interface Charge {
  readonly pk: string;
  readonly units: number;
}

export interface Throttle {
  readonly cause: ThrottleCause;
  readonly blamed: readonly Charge[];
}

/** A new on-demand table has at least four partitions. */
export function onDemand(partitions = 4): Limits {
  return {
    partitions,
    perPartition: { read: 3_000, write: 1_000 },
    perTable: { read: 40_000, write: 40_000 },
  };
}

export function provisioned(read: number, write: number): Limits {
  return { ...onDemand(Math.ceil(read / 3_000 + write / 1_000)), perTable: { read, write } };
}

const UNIT_BYTES: Record<Use, number> = { read: 4_096, write: 1_024 };

/** Of a consistent read or a plain write. A missing item costs one unit too. */
export function unitsFor(use: Use, bytes: number): number {
  return Math.max(1, Math.ceil(bytes / UNIT_BYTES[use]));
}

/** One second's worth may be spent at once. */
const BURST_MS = 1_000;

export class Capacity {
  readonly limits: Limits;
  readonly #now: () => number;
  /** When each partition, and after them the table, will have paid for its requests so far. */
  readonly #paidUpAt: Record<Use, number[]> = { read: [], write: [] };

  constructor(limits: Limits, now: () => number) {
    this.limits = limits;
    this.#now = now;
  }

  partitionOf(pk: string): number {
    let hash = 0;
    for (let at = 0; at < pk.length; at++) {
      hash = Math.imul(hash ^ pk.charCodeAt(at), 0x9e3779b1);
      hash ^= hash >>> 15;
    }
    // Once more, or keys that differ only in their last character would crowd together.
    hash = Math.imul(hash, 0x85ebca6b);
    return ((hash ^ (hash >>> 16)) >>> 0) % this.limits.partitions;
  }

  /** Takes the units of one request, or none of them and says why. */
  spend(use: Use, charges: readonly Charge[]): Throttle | undefined {
    const limit = this.#now() + BURST_MS;
    const isSpent = (payer: number): boolean => (this.#paidUpAt[use][payer] ?? 0) >= limit;
    if (isSpent(this.limits.partitions)) return { cause: 'table', blamed: charges };
    const blamed = charges.filter(({ pk }) => isSpent(this.partitionOf(pk)));
    if (blamed.length > 0) return { cause: 'partition', blamed };
    for (const charge of charges) this.charge(use, charge);
    return undefined;
  }

  /** Takes units that were used already. */
  charge(use: Use, { pk, units }: Charge): void {
    const { partitions: table, perPartition, perTable } = this.limits;
    const [now, paidUpAt] = [this.#now(), this.#paidUpAt[use]];
    const pay = (payer: number, rate: number): void => {
      paidUpAt[payer] = Math.max(now, paidUpAt[payer] ?? 0) + (units * 1_000) / rate;
    };
    pay(this.partitionOf(pk), perPartition[use]);
    pay(table, perTable[use]);
  }
}
