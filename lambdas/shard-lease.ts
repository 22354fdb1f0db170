// A shard allows two readers, and the count function's mapping is one of them. Invocations of the
// redrive function run side by side, so they take turns through an item of the counters table.
import { any, is, missingOr, set } from '../core/clauses.ts';
import type { CounterPorts } from '../core/counters/api.ts';
import { TallylockError } from '../core/errors.ts';
import { EXPIRES, FORMAT, joinKey } from '../core/format.ts';
import { backoffMs, retry } from '../core/retry.ts';
import { sleep } from '../core/runtime.ts';
import type { Write } from '../core/table.ts';

const KEEP_MS = 86_400_000;

/** Runs `read` as the shard's only other reader. Unless given back, the lease lasts `leaseMs`. */
export async function withShardLease<T>(
  { runtime, table, storeClock }: CounterPorts,
  shardId: string,
  leaseMs: number,
  read: () => Promise<T>,
): Promise<T> {
  const key = { pk: joinKey('shard', shardId), sk: 'reader' };
  const reader = runtime.random.id(10);
  const mine = is('reader', '=', reader);
  const until = storeClock.now().latest + Math.ceil(leaseMs);
  const item = { v: FORMAT, reader, until, [EXPIRES]: Math.ceil((until + KEEP_MS) / 1000) };
  const giveUpAt = runtime.clock.now() + leaseMs / 4;
  for (let tries = 4; ; tries++) {
    const when = any(mine, missingOr('until', '<', storeClock.now().earliest));
    if ((await retry(runtime, () => table.write({ op: 'put', key, item, when }))).applied) break;
    if (runtime.clock.now() >= giveUpAt) {
      throw new TallylockError('unavailable', `another invocation is reading shard ${shardId}`);
    }
    await sleep(runtime.clock, backoffMs(runtime, tries));
  }
  try {
    return await read();
  } finally {
    const release: Write = { op: 'update', key, changes: [set('until', 0)], when: mine };
    await retry(runtime, () => table.write(release)).catch((err: unknown) => {
      runtime.log.warn({ shardId, err }, 'the lease on a shard is left to run out');
    });
  }
}
