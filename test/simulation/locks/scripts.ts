// Two sidecars on virtual time and without faults, for tests that script each step.
import { LOCK_DEFAULTS, type LockDefinition } from '../../../core/definitions/types.ts';
import type { AcquireOutcome, Locks } from '../../../core/locks/api.ts';
import { MemoryTable } from '../store/memory-table.ts';
import type { Fleet } from '../world/fleet.ts';
import { World } from '../world/world.ts';
import { lockSidecars } from './sidecars.ts';

type Script = (
  world: World,
  a: Locks,
  b: Locks,
  table: MemoryTable,
  sidecars: Fleet<Locks>,
) => Promise<void>;

export function play(spec: Partial<LockDefinition>, script: Script) {
  const world = new World(1);
  world.faults.rates.clear();
  const lock = { ...LOCK_DEFAULTS, name: 'orders', ...spec };
  const table = new MemoryTable(world, 'locks');
  const sidecars = lockSidecars(world, table, [lock], 10_000);
  return world.scheduler.run(async () => {
    const [a, b] = await Promise.all([sidecars.start(), sidecars.start()]);
    await script(world, a.service, b.service, table, sidecars);
  });
}

export const on = (keys: string, owner: string, fields = {}) => ({
  lock: 'orders',
  keys: keys.split(' '),
  owner,
  ...fields,
});

export async function granted(acquiring: Promise<AcquireOutcome>) {
  const outcome = await acquiring;
  if (outcome.status !== 'granted') throw new Error(`the acquire said "${outcome.status}"`);
  return outcome.hold;
}

export const attach = (at: Locks, keys: string, owner: string, ended = () => {}) =>
  granted(
    at.hold(on(keys, owner), new AbortController().signal, ({ type }) => {
      if (type === 'ended') ended();
    }),
  );
