// Sidecars that run the real lock code on one key, on virtual time and without faults.
import { LOCK_DEFAULTS } from '../../core/definitions/types.ts';
import { StoreError } from '../../core/errors.ts';
import type { AcquireRequest, Granted, Locks } from '../../core/locks/api.ts';
import { decode, itemKey } from '../../core/locks/item/layout.ts';
import { createLocks } from '../../core/locks/locks.ts';
import type { LockPorts } from '../../core/locks/ports.ts';
import { holdsOf, waitersOf } from '../../core/locks/rules/state.ts';
import type { Write } from '../../core/table.ts';
import { Connection } from '../simulation/store/connection.ts';
import { MemoryTable } from '../simulation/store/memory-table.ts';
import { Process } from '../simulation/world/process.ts';
import { World } from '../simulation/world/world.ts';

const KEY = itemKey('orders', 'k');

export class Transcript {
  readonly world = new World(1);
  readonly table = new MemoryTable(this.world, 'locks');
  /** Every write to the key that reached the store, and whether it applied. */
  readonly writes: boolean[] = [];
  readonly #names = new Map<string, string>();
  readonly #tokens = new Set<number>();
  #intercept: ((write: Write) => void) | undefined;

  static play(script: (transcript: Transcript) => Promise<void>): Promise<void> {
    const transcript = new Transcript();
    transcript.world.faults.rates.clear();
    return transcript.world.scheduler.run(() => script(transcript));
  }

  /** It takes no datagrams, so its waiters poll. */
  async sidecar(pod: string, ports: Partial<LockPorts> = {}) {
    const process = new Process(this.world, pod);
    const connection = new Connection(process);
    await connection.syncClock(this.table);
    const table = connection.table(this.table);
    const write = async (sent: Write) => {
      if (sent.key.pk !== KEY.pk) return table.write(sent);
      this.#intercept?.(sent);
      const result = await table.write(sent);
      this.writes.push(result.applied);
      return result;
    };
    const locks: Locks = createLocks({
      runtime: process.runtime,
      table: { ...table, write },
      heartbeats: table,
      storeClock: connection.storeClock,
      catalog: {
        lock: async (name) => ({ ...LOCK_DEFAULTS, name }),
        counter: () => Promise.reject(new Error('no Counter is declared')),
      },
      peers: { self: undefined, send: () => undefined },
      pod,
      ...ports,
    });
    const ask = (owner: string, fields: Partial<AcquireRequest> = {}, signal?: AbortSignal) =>
      locks.acquire({ lock: 'orders', keys: ['k'], owner, ...fields }, signal);
    const take = async (owner: string, fields: Partial<AcquireRequest> = {}): Promise<Granted> => {
      const outcome = await ask(owner, fields);
      if (outcome.status !== 'granted') throw new Error(`${owner} was told "${outcome.status}"`);
      return outcome;
    };
    return { ...locks, process, ask, take };
  }

  /** The next write to the key times out on its way. Resolves with what lets it arrive. */
  delayNextWrite(): Promise<() => boolean> {
    return new Promise((resolve) => {
      this.#intercept = (write) => {
        this.#intercept = undefined;
        resolve(() => this.table.write(write).applied);
        throw new StoreError('ambiguous', 'timeout');
      };
    });
  }

  /** The key's item in short. Tokens are shown by rank: 1 is the lowest. */
  item(): string {
    const item = this.table.get(KEY);
    if (!item) return 'no item';
    const state = decode(item);
    const { revision, claims, tombstones, unclean, fence } = state;
    for (const { id, owner } of claims.values()) this.#names.set(id, owner);
    const inLine = [holdsOf(state), waitersOf(state)].flatMap((some) =>
      some.sort((a, b) => a.number - b.number),
    );
    const parts = [
      `revision ${revision}`,
      ...inLine.map(({ owner, stage, mode, number }) =>
        stage === 'waiting'
          ? `${owner} waiting ${mode}, place ${number}`
          : `${owner} ${stage} ${mode}, token ${this.#rank(number)}`,
      ),
      ...[...tombstones].map(([id, { fate }]) => `${this.#names.get(id)} ${fate}`).sort(),
      unclean && `unclean after ${unclean.owner}`,
      fence > 0 && 'fenced',
    ];
    return parts.filter(Boolean).join(' | ');
  }

  #rank(token: number): number {
    this.#tokens.add(token);
    return [...this.#tokens].filter((other) => other <= token).length;
  }
}
