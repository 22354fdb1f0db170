// Every pod calls one tenant's key, at ten times what its partition takes, and has a quiet key too.
import { toDefinition } from '../../../../core/manifests/resource.ts';
import type { CounterDefinition, LockDefinition } from '../../../../core/definitions/types.ts';
import { onDemand } from '../../../rig/capacity.ts';
import type { Scenario, Trial } from '../scenario.ts';
import { Site, type MeteredTable, type Pod } from '../site.ts';

const PODS = 500;
const PARTITIONS = 32;
const OVERLOAD_MS = 25_000;
/** From each pod: 10,000 calls a second from all. */
const HOT_GAP_MS = 50;
/** What an app's pool of workers allows. */
const MAX_HOT_CALLS = 50;
const HOT = 'hot-tenant';

const ORDERS = toDefinition('Lock', 'orders', {}) as LockDefinition;
const SEATS = toDefinition('Counter', 'seats', { limit: 1e9 }) as CounterDefinition;

type Call = (pod: Pod, key: string, id: string) => Promise<boolean>;

const tryLock: Call = async ({ service: { locks } }, key) => {
  const outcome = await locks.acquire({ lock: ORDERS.name, keys: [key] });
  return outcome.status === 'granted' && (await locks.release(outcome.hold)) === 'released';
};

const add: Call = async ({ service: { counters } }, key, id) =>
  (await counters.add({ counter: SEATS.name, key, id })).status === 'admitted';

/** Learns where each key's items lie, whatever their layout. */
function partitionsByKey(table: MeteredTable): (key: string) => Set<number> {
  const pks = new Set<string>();
  table.listeners.push((changed) => changed.forEach(({ pk }) => pks.add(pk)));
  return (key) =>
    new Set(
      [...pks].flatMap((pk) => (pk.includes(key) ? table.meter.capacity.partitionOf(pk) : [])),
    );
}

async function overload(
  trial: Trial,
  call: Call,
  tableOf: (site: Site) => MeteredTable,
): Promise<void> {
  const { world } = trial;
  // A smaller fleet gets smaller partitions, and so overloads one as much.
  const size = trial.full ? PODS : trial.size(30, 50);
  const share = size / PODS;
  const limits = {
    ...onDemand(PARTITIONS),
    perPartition: { read: 3_000 * share, write: 1_000 * share },
  };
  const site = new Site(trial, { locks: [ORDERS], counters: [SEATS], limits });
  const partitionsOf = partitionsByKey(tableOf(site));
  const lockPartitionsOf = partitionsByKey(site.locksTable);
  await site.pods.fill(size);
  const until = world.now + OVERLOAD_MS;
  const failed = new Map<string, number>();
  const lost = new Set<string>();

  const press = async (pod: Pod): Promise<void> => {
    for (let n = 0, running = 0; world.now < until; n++) {
      await world.sleep(world.dice.between(0, 2 * HOT_GAP_MS));
      if (running >= MAX_HOT_CALLS) continue;
      running++;
      void pod.process
        .call(() => call(pod, HOT, `${pod.process.name}-${n}`))
        .catch(() => world.reach('a call on the hot key failed'))
        .finally(() => running--);
    }
  };
  const goOn = async (pod: Pod): Promise<void> => {
    const { process, service } = pod;
    const [held, quiet] = [`(held by ${process.name})`, `(used by ${process.name})`];
    const leave = new AbortController();
    const outcome = await process.call(() =>
      service.locks.hold({ lock: ORDERS.name, keys: [held] }, leave.signal, (event) => {
        if (event.type === 'ended' && !leave.signal.aborted) lost.add(held);
      }),
    );
    if (outcome.status !== 'granted') lost.add(held);
    failed.set(quiet, 0);
    const pressing = press(pod);
    while (world.now < until) {
      await world.sleep(world.dice.between(0, 4_000));
      // One id, so that the key's items lie in few partitions.
      const done = await process.call(() => call(pod, quiet, 'one')).catch(() => false);
      if (!done) failed.set(quiet, failed.get(quiet)! + 1);
    }
    await pressing;
    await process.call(async () => leave.abort());
  };
  await Promise.all(site.pods.members.map(goOn));

  const apart = (of: (key: string) => Set<number>) => {
    const hot = of(HOT);
    return (key: string): boolean => ![...of(key)].some((partition) => hot.has(partition));
  };
  const judged = [...failed.keys()].filter(apart(partitionsOf));
  const errors = judged.reduce((sum, key) => sum + failed.get(key)!, 0);
  trial.measure('quiet keys in other partitions', judged.length, { promise: 'F1', least: 5 });
  trial.measure('failed calls on them', errors, { promise: 'F1', most: 0 });
  const lostApart = [...lost].filter(apart(lockPartitionsOf)).length;
  trial.measure('holds lost in other partitions', lostApart, { promise: 'F1', most: 0 });
  trial.measure('throttled requests', tableOf(site).meter.throttles);
}

export const hotLockKey: Scenario = {
  name: 'hot-lock-key',
  run: (trial) => overload(trial, tryLock, (site) => site.locksTable),
};

export const hotQuotaKey: Scenario = {
  name: 'hot-quota-key',
  run: (trial) => overload(trial, add, (site) => site.countersTable),
};
