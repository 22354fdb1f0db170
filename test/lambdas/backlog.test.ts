// A backlog in the retry queue, at the concurrency that the operator's mapping allows, on virtual time.
import { expect, test } from '@jest/globals';
import { withShardLease } from '../../lambdas/shard-lease.ts';
import { RETRY_SETTINGS } from '../../operator/aws/store-stream.ts';
import { MemoryTable } from '../simulation/store/memory-table.ts';
import { Fleet } from '../simulation/world/fleet.ts';
import { World } from '../simulation/world/world.ts';

const TIMEOUT_MS = 60_000;
const READ_MS = 200;
const APPLY_MS = 1_000;
const UNCAPPED = 1_000;

test('no message of a backlog from one shard fails for want of its lease', async () => {
  const world = new World(1);
  world.faults.rates.clear();
  const table = new MemoryTable(world, 'counters');
  const functions = new Fleet(world, {
    name: 'redrive',
    table,
    roundTripMs: () => 5,
    start: ({ runtime }, connection) => ({
      runtime,
      storeClock: connection.storeClock,
      table: connection.table(table),
    }),
  });
  const { BatchSize = 1, ScalingConfig } = RETRY_SETTINGS;
  let batches = 50;
  const outcomes = { read: 0, failed: 0 };
  await world.scheduler.run(async () => {
    await functions.fill(Math.min(batches, ScalingConfig?.MaximumConcurrency ?? UNCAPPED));
    await Promise.all(
      functions.members.map(async ({ service }) => {
        while (batches-- > 0) {
          const endsAt = world.now + TIMEOUT_MS;
          for (let message = 0; message < BatchSize; message++) {
            await withShardLease(service, 'shard', endsAt - world.now, () =>
              world.sleep(READ_MS),
            ).then(
              () => outcomes.read++,
              () => outcomes.failed++,
            );
          }
          await world.sleep(APPLY_MS);
        }
      }),
    );
  });
  expect(outcomes).toEqual({ read: 50 * BatchSize, failed: 0 });
});
