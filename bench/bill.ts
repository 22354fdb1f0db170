// What DynamoDB would charge for the requests that passed the proxy.
import { REVISION_KEY } from '../core/definitions/stored.ts';
import type { StoreRequest } from '../test/rig/fault-proxy.ts';
import { sum } from './figures.ts';

/** On demand, in us-east-1. */
const DOLLARS_PER_MILLION = { writeUnits: 0.625, readUnits: 0.125 };

export interface Bill {
  readonly requests: readonly StoreRequest[];
  readonly writes: number;
  readonly transactions: number;
  /** With those of the index. */
  readonly writeUnits: number;
  readonly readUnits: number;
}

export const COST_HEADERS = {
  requests: 'requests',
  writeUnits: 'write units',
  dollars: '$ per million',
};

export function costPer(operations: number, { requests, writeUnits, readUnits }: Bill) {
  const dollars =
    writeUnits * DOLLARS_PER_MILLION.writeUnits + readUnits * DOLLARS_PER_MILLION.readUnits;
  return {
    requests: requests.length / operations,
    writeUnits: writeUnits / operations,
    dollars: dollars / operations,
  };
}

/**
 * Leaves out what a sidecar sends by the clock and not by the call: definition polls, heartbeats,
 * and the one read with which each heartbeat verifies a held key.
 */
export function onlyCalls(): (request: StoreRequest) => boolean {
  let verifying = false;
  return ({ operation, items: [item] }) => {
    if (item?.pk === REVISION_KEY.pk) return false;
    const isBeat = item?.pk.startsWith('session#') === true;
    const isVerification = verifying && operation === 'GetItem';
    verifying = isBeat || (verifying && !isVerification);
    return !isBeat && !isVerification;
  };
}

/** Must see every request in order, because what a write costs the index depends on the last. */
export class Accountant {
  readonly #indexed = new Map<string, string>();

  bill(all: readonly StoreRequest[], counts: (request: StoreRequest) => boolean): Bill {
    const indexUnits = sum(all.map((request) => this.#indexUnits(request)));
    const requests = all.filter(counts);
    const reads = requests.filter(({ operation }) => /^(Batch)?GetItem$|^Query$/.test(operation));
    return {
      requests,
      writes: requests.filter(({ write }) => write).length,
      transactions: requests.filter(({ operation }) => operation === 'TransactWriteItems').length,
      writeUnits: sum(requests.map(({ writeUnits }) => writeUnits)) + indexUnits,
      // Every item here is under 4 KB.
      readUnits: sum(
        reads.map(({ items, input }) => items.length / (input.ConsistentRead === false ? 2 : 1)),
      ),
    };
  }

  /** One unit to enter the index and one to leave it. Indexed items are only ever put whole. */
  #indexUnits({ items, error }: StoreRequest): number {
    let units = 0;
    for (const { id, put } of error ? [] : items) {
      const [before, after] = [this.#indexed.get(id), put?.usk?.S];
      if (!put || before === after) continue;
      units += Number(before !== undefined) + Number(after !== undefined);
      if (after === undefined) this.#indexed.delete(id);
      else this.#indexed.set(id, after);
    }
    return units;
  }
}
