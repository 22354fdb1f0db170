// Tells a key that is slow by its own load from a store that is failing.
import { PartialRead } from '../../batch-read.ts';
import { StoreError, TallylockError } from '../../errors.ts';
import type { ItemKey, Table } from '../../table.ts';
import type { CounterKey, CounterPorts } from '../api.ts';
import { describeKey } from '../writing/rounds.ts';
import { askThrottleCause } from '../writing/throttle-cause.ts';

/** How long to bear with a key's own throttles and conflicts. */
const SLOW_KEY_MS = 2_000;

/** The key's own load holds its entries back. They stay in the index, for the sweep. */
export class SlowKey extends TallylockError {
  constructor(of: CounterKey, why: string) {
    super('deadline_exceeded', `${describeKey(of)} is left to the sweep: ${why}`);
  }
}

/** The table, but failing for good once the key's own load has refused every request for a while. */
export function givingUpEarly({ runtime, table }: CounterPorts, of: CounterKey): Table {
  let since: number | undefined;
  const watch = async <T>(request: Promise<T>, transacted?: ItemKey[]): Promise<T> => {
    try {
      const reply = await request;
      since = undefined;
      return reply;
    } catch (error) {
      if (!(error instanceof StoreError) || error instanceof PartialRead) throw error;
      const { fault, throttledBy } = error;
      const unexplained = transacted && fault === 'throttled' && !throttledBy;
      if (fault !== 'conflict' && throttledBy !== 'partition' && !unexplained) throw error;
      since ??= runtime.clock.now();
      if (runtime.clock.now() - since < SLOW_KEY_MS) throw error;
      if (unexplained && !(await hasHotPartition(table, transacted))) {
        since = undefined;
        throw error;
      }
      throw new SlowKey(of, error.message);
    }
  };
  return {
    name: table.name,
    get: (key, consistency) => watch(table.get(key, consistency)),
    getMany: (keys) => watch(table.getMany(keys)),
    query: (query) => watch(table.query(query)),
    scan: (scan) => watch(table.scan(scan)),
    write: (write) => watch(table.write(write)),
    transact: (actions, token) =>
      watch(
        table.transact(actions, token),
        actions.map(({ key }) => key),
      ),
  };
}

async function hasHotPartition(table: Table, keys: readonly ItemKey[]): Promise<boolean> {
  const onePerPartition = [...new Map(keys.map((key) => [key.pk, key])).values()];
  const causes = await Promise.all(onePerPartition.map((key) => askThrottleCause(table, key)));
  return causes.includes('partition');
}
