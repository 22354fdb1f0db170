// A store with capacity, and the pods that use it.
import type { Counters } from '../../../core/counters/api.ts';
import { createCounters } from '../../../core/counters/counters.ts';
import type {
  Catalog,
  CounterDefinition,
  LockDefinition,
} from '../../../core/definitions/types.ts';
import type { Locks, Peers } from '../../../core/locks/api.ts';
import { createLocks } from '../../../core/locks/locks.ts';
import { onDemand, type Limits } from '../../rig/capacity.ts';
import type { Connection } from '../store/connection.ts';
import { MemoryTable } from '../store/memory-table.ts';
import type { Meter } from '../store/meter.ts';
import { Fleet, type Member } from '../world/fleet.ts';
import type { Process } from '../world/process.ts';
import type { Trial } from './scenario.ts';

export interface Sidecar {
  readonly locks: Locks;
  readonly counters: Counters;
}

export type Pod = Member<Sidecar>;

export type MeteredTable = MemoryTable & { readonly meter: Meter };

export interface SiteOptions {
  readonly locks?: readonly LockDefinition[];
  readonly counters?: readonly CounterDefinition[];
  /** Of each table. By default, those of a new on-demand one. */
  readonly limits?: Limits;
}

export const ROUND_TRIP_MS = 5;
/** Far more than hand-overs need. Those beyond it are dropped, so that the run can end. */
const MAX_DATAGRAMS_PER_MS = 2_000;

export class Site {
  readonly locksTable: MeteredTable;
  readonly countersTable: MeteredTable;
  /** Outside a full run, they are from 2 to 30 ms from the store, most of them near. */
  readonly pods: Fleet<Sidecar>;
  /** A scenario may replace a definition while it runs. */
  readonly declared: { locks: LockDefinition[]; counters: CounterDefinition[] };
  readonly #byAddress = new Map<string, { process: Process; locks: Locks }>();
  #datagrams = { ms: 0, count: 0 };

  constructor({ world, full }: Trial, options: SiteOptions) {
    const { locks = [], counters = [], limits = onDemand() } = options;
    const { dice } = world;
    this.declared = { locks: [...locks], counters: [...counters] };
    this.locksTable = new MemoryTable(world, 'sim-locks', limits) as MeteredTable;
    this.countersTable = new MemoryTable(world, 'sim-counters', limits) as MeteredTable;
    this.pods = new Fleet(world, {
      name: 'pod',
      // Pods start at once here, and a real fleet's first reads are spread over its rollout.
      table: new MemoryTable(world, 'sim-time'),
      roundTripMs: () => (full ? ROUND_TRIP_MS : dice.spread(2, dice.chance(0.1) ? 30 : 8)),
      start: (process, connection) => this.#startSidecar(process, connection),
    });
  }

  #startSidecar(process: Process, connection: Connection): Sidecar {
    const { declared } = this;
    const catalog: Catalog = {
      lock: async (name) => declared.locks.find((lock) => lock.name === name)!,
      counter: async (name) => declared.counters.find((counter) => counter.name === name)!,
    };
    const shared = { runtime: process.runtime, storeClock: connection.storeClock, catalog };
    const locks = createLocks({
      ...shared,
      table: connection.table(this.locksTable),
      heartbeats: connection.table(this.locksTable, true),
      peers: this.#peersOf(process),
      pod: process.name,
    });
    this.#byAddress.set(process.name, { process, locks });
    const table = connection.table(this.countersTable);
    return { locks, counters: createCounters({ ...shared, table }) };
  }

  #peersOf({ name, world }: Process): Peers {
    return {
      self: { address: name, secret: world.dice.id(22) },
      send: ({ address }, message) => {
        const ms = Math.floor(world.now);
        if (ms !== this.#datagrams.ms) this.#datagrams = { ms, count: 0 };
        if (++this.#datagrams.count > MAX_DATAGRAMS_PER_MS) {
          return world.violate('L11', `datagrams multiplied at ${ms} ms`);
        }
        const to = this.#byAddress.get(address);
        const text = JSON.stringify(message);
        to?.process.after(world.dice.between(0.2, 1), () => to.locks.receive(JSON.parse(text)));
      },
    };
  }
}
