// Limits change in a large definition while a whole fleet polls for them.
import { createCatalog } from '../../../../core/definitions/catalog.ts';
import { REVISION_KEY, saveDefinitions } from '../../../../core/definitions/stored.ts';
import { toDefinition } from '../../../../core/manifests/resource.ts';
import type { Item, Table } from '../../../../core/table.ts';
import { onDemand } from '../../../rig/capacity.ts';
import { MemoryTable } from '../../store/memory-table.ts';
import { Fleet } from '../../world/fleet.ts';
import type { World } from '../../world/world.ts';
import type { Scenario } from '../scenario.ts';
import { ROUND_TRIP_MS } from '../site.ts';

const FLEET = 10_000;
const TENANTS = 2_000;
const ROLLOUT_MS = 180_000;
const REPLICA_LAG_MS = 1_000;
const ARRIVAL_MS = 10_000;

/** Two far-apart overrides change with the limit. */
function seats(limit: number) {
  const overrides = Array.from({ length: TENANTS }, (_, n) => [
    `tenant-${n}`,
    n % 999 ? 50 : limit,
  ]);
  return toDefinition('Counter', 'seats', { limit, overrides: Object.fromEntries(overrides) });
}

/** Half of the eventual reads go to a replica that lags. */
function withReplica(world: World, store: MemoryTable): (table: Table) => Table {
  let replica: Item | undefined;
  store.listeners.push(() => {
    const latest = store.get(REVISION_KEY);
    world.scheduler.after(REPLICA_LAG_MS, () => (replica = latest));
  });
  return (table) => ({
    ...table,
    async get(key, consistency) {
      const item = await table.get(key, consistency);
      return consistency && world.dice.chance(0.5) ? replica : item;
    },
  });
}

export const changedLimit: Scenario = {
  name: 'changed-limit',
  async run(trial) {
    const { world } = trial;
    // A smaller fleet gets its share of the partition, and so meets the same limit.
    const size = trial.full ? FLEET : trial.size(100, 400);
    const { perPartition, ...limits } = onDemand();
    const read = (perPartition.read * size) / FLEET;
    const store = new MemoryTable(world, 'sim-locks', {
      ...limits,
      perPartition: { ...perPartition, read },
    });
    const lagging = withReplica(world, store);
    const role = { table: new MemoryTable(world, 'sim-time'), roundTripMs: () => ROUND_TRIP_MS };
    const operator = await new Fleet(world, {
      ...role,
      name: 'operator',
      start: ({ runtime }, connection) => ({ runtime, table: connection.table(store) }),
    }).start();
    const save = (limit: number) =>
      operator.process.call(() => saveDefinitions(operator.service, [seats(limit)]));
    const pods = new Fleet(world, {
      ...role,
      name: 'pod',
      start: ({ runtime }, connection) => {
        const table = lagging(connection.table(store));
        return createCatalog({ runtime, table, storeClock: connection.storeClock, store: 'sim' });
      },
    });

    await save(1);
    for (let started = 0; started < size; started++) {
      void pods.start();
      await world.sleep(ROLLOUT_MS / size);
    }
    await world.sleep(ARRIVAL_MS);
    const loaded = pods.members.filter(({ service }) => service.loaded).length;
    trial.measure('sidecars that have their definitions', loaded, { promise: 'F1', least: size });

    store.meter!.reset();
    const from = world.now;
    let slowestMs = 0;
    for (const limit of [2, 4]) {
      // The second time, one change follows another before anyone has polled.
      if (limit === 4) await save(3);
      await save(limit);
      const savedAt = world.now;
      for (let behind = pods.members; behind.length > 0 && slowestMs <= ARRIVAL_MS;) {
        await world.sleep(250);
        const seen = await Promise.all(behind.map(({ service }) => service.counter('seats')));
        behind = behind.filter((_, at) => seen[at]!.overrides.get('tenant-999') !== limit);
        slowestMs = Math.max(slowestMs, world.now - savedAt);
      }
    }
    trial.measure('ms until the last sidecar has a change', slowestMs, {
      promise: 'F1',
      most: ARRIVAL_MS,
    });
    const unready = pods.members.filter(({ service }) => service.failure).length;
    if (world.faults.calm) trial.measure('sidecars not ready', unready, { promise: 'F1', most: 0 });
    const perSecond = store.meter!.units('read') / ((world.now - from) / 1_000);
    trial.measure('read units a second for each sidecar', perSecond / size);
    for (const { service } of pods.members) service.close();
  },
};
