import type { LockDefinition } from '../../../core/definitions/types.ts';
import type { Locks, Peers } from '../../../core/locks/api.ts';
import { createLocks } from '../../../core/locks/locks.ts';
import type { MemoryTable } from '../store/memory-table.ts';
import { Fleet } from '../world/fleet.ts';
import type { Process } from '../world/process.ts';
import type { World } from '../world/world.ts';

/** Sidecars that run the real lock code, with datagrams between them. */
export function lockSidecars(
  world: World,
  table: MemoryTable,
  definitions: readonly LockDefinition[],
  sessionTtlMs: number,
  seenBy = (_: Process, lock: LockDefinition): LockDefinition => lock,
): Fleet<Locks> {
  const { dice } = world;
  const datagrams = dice.chance(0.85);
  // A handful of callers would never fill the item's own line.
  const shortLine = dice.pick([undefined, undefined, 1, 2]);

  const peersOf = (process: Process): Peers => ({
    self: datagrams ? { address: process.name, secret: dice.id(22) } : undefined,
    send({ address }, message) {
      const to = fleet.members.find((member) => member.process.name === address);
      if (!to || world.strikes('lost datagram')) return;
      const text = JSON.stringify(message);
      for (let copies = world.strikes('repeated datagram') ? 2 : 1; copies > 0; copies--) {
        const delayMs = world.strikes('late datagram') ? dice.spread(5, 60_000) : dice.fraction();
        to.process.after(delayMs, () => {
          world.note(address, `datagram from ${process.name}`);
          to.service.receive(JSON.parse(text));
        });
      }
    },
  });

  const lockAt = (process: Process, name: string): LockDefinition =>
    seenBy(
      process,
      definitions.find((definition) => definition.name === name)!,
    );

  const fleet: Fleet<Locks> = new Fleet(world, {
    name: 'sidecar',
    table,
    start: (process, connection) =>
      createLocks({
        runtime: process.runtime,
        table: connection.table(table),
        heartbeats: connection.table(table, true),
        storeClock: connection.storeClock,
        catalog: {
          lock: async (name) => lockAt(process, name),
          knownLock: (name) => lockAt(process, name),
          counter: () => Promise.reject(new Error('locks read no Counter')),
        },
        peers: peersOf(process),
        pod: process.name,
        sessionTtlMs,
        shortLine,
      }),
    shutDown: (locks) => locks.shutDown(dice.spread(10, 10_000)),
  });
  return fleet;
}
