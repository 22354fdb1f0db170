import { StoreError } from '../core/errors.ts';
import { retry } from '../core/retry.ts';
import type { Runtime } from '../core/runtime.ts';
import { StoreClock } from '../core/store-clock.ts';
import { REVISION_KEY } from '../core/definitions/stored.ts';
import type { Table } from '../core/table.ts';
import { DynamoTable } from './dynamo-table.ts';
import { tableNames } from './tables.ts';
import { Transport, type AwsSettings, type RequestReport } from './transport.ts';

export type { AwsSettings, RequestReport };

export interface StoreOptions {
  readonly name: string;
  readonly runtime: Runtime;
  readonly aws?: AwsSettings;
  /** Of each request, from the call to the end of the reply. */
  readonly deadlineMs?: number;
  readonly onRequest?: (report: RequestReport) => void;
}

export interface Store {
  readonly name: string;
  readonly locks: Table;
  /** The locks table again, on sockets of its own. */
  readonly heartbeats: Table;
  readonly counters: Table;
  readonly storeClock: StoreClock;
  /** Reads from `table`, by default the locks table, until the store's time is known. */
  syncClock(table?: Table): Promise<void>;
  close(): void;
}

/** Three replies that agree are enough. */
const MAX_CLOCK_READS = 12;

/** Sends nothing yet, so it fails only on a malformed name. */
export function connectStore({ name, runtime, ...options }: StoreOptions): Store {
  const tables = tableNames(name);
  const storeClock = new StoreClock(runtime.clock);
  const transport = new Transport({ ...options, clock: runtime.clock, storeClock });
  const locks = new DynamoTable(tables.locks, transport);

  async function syncClock(table: Table = locks): Promise<void> {
    for (let reads = 0; !storeClock.known; reads++) {
      if (reads === MAX_CLOCK_READS) {
        throw new StoreError(
          'unreachable',
          `replies from table ${table.name} carry no Date header, or ones that disagree; ` +
            'check any proxy in front of DynamoDB',
        );
      }
      await retry(runtime, () => table.get(REVISION_KEY));
    }
  }

  return {
    name,
    locks,
    heartbeats: new DynamoTable(tables.locks, transport, 'heartbeat'),
    counters: new DynamoTable(tables.counters, transport),
    storeClock,
    syncClock,
    close: () => transport.close(),
  };
}
