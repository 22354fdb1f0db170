// The way from one process to the store, with everything that can go wrong on it.
import { getInBatches } from '../../../core/batch-read.ts';
import { StoreError, type StoreFault } from '../../../core/errors.ts';
import { retry } from '../../../core/retry.ts';
import { MARGIN_MS, StoreClock } from '../../../core/store-clock.ts';
import type { ItemKey, Table } from '../../../core/table.ts';
import type { Process } from '../world/process.ts';
import { seconds } from '../world/world.ts';
import type { MemoryTable } from './memory-table.ts';

const DEADLINE_MS = 2_000;

/** What a partition stops. A sidecar's heartbeats have sockets of their own. */
export type Cut = 'requests' | 'replies' | 'connections' | 'heartbeats' | 'all but heartbeats';

interface Request {
  readonly table: string;
  readonly write: boolean;
  readonly heartbeats: boolean;
  /** For the history. */
  readonly request: unknown;
}

export class Connection {
  readonly storeClock: StoreClock;
  readonly #process: Process;
  readonly #latencyMs: number;
  /** The least and the most that one way takes, as shares of the latency. */
  readonly #way: readonly [number, number];
  #partition: { cut: Cut; until: number } | undefined;
  #honestHeaders = 0;
  #toldNearLie = false;

  /** Without a round trip, it has one of its own choice that varies widely. */
  constructor(process: Process, roundTripMs?: number) {
    this.#process = process;
    this.#latencyMs = roundTripMs ?? process.world.dice.spread(1, 12);
    this.#way = roundTripMs === undefined ? [0.2, 1] : [0.4, 0.6];
    this.storeClock = new StoreClock(process.runtime.clock);
  }

  partition(cut: Cut, ms: number): void {
    const { world, name } = this.#process;
    world.note(name, `partition stops ${cut} for ${Math.round(ms)} ms`);
    this.#partition = { cut, until: world.now + ms };
    world.disturbFor(ms);
  }

  /** Reads until the store's time is well known, as a sidecar's polling of definitions does. */
  async syncClock(store: MemoryTable): Promise<void> {
    const table = this.table(store);
    this.#honestHeaders = this.storeClock.known ? 0 : 2;
    for (let reads = 0; reads < 3 || !this.storeClock.known; reads++) {
      await retry(this.#process.runtime, () => table.get({ pk: 'time', sk: 'time' }));
    }
  }

  table(store: MemoryTable, heartbeats = false): Table {
    const send = <T>(write: boolean, request: unknown, serve: () => T): Promise<T> =>
      this.#send({ table: store.name, write, heartbeats, request }, serve);
    const get: Table['get'] = (key, consistency) =>
      send(false, key, () => store.read(key, consistency === undefined));
    const getBatch = (keys: readonly ItemKey[]) =>
      getInBatches(keys, (batch) => send(false, batch, () => store.readSome(batch)));
    return {
      name: store.name,
      get,
      // Not a snapshot, so where no batch is billed each key is read at a moment of its own.
      getMany: (keys) => (store.meter ? getBatch(keys) : Promise.all(keys.map((key) => get(key)))),
      query: (query) => send(false, query, () => store.query(query)),
      scan: (scan) => send(false, scan, () => store.scan(scan)),
      write: (write) => send(true, write.key, () => store.write(write)),
      transact: (actions, token) =>
        send(true, actions[0]?.key, () => store.transact(actions, token)),
    };
  }

  #send<T>(about: Request, serve: () => T) {
    const process = this.#process;
    const { world } = process;
    const { dice } = world;
    const sentAt = process.runtime.clock.now();
    const cut = this.#cut(about.heartbeats);
    const travelMs = (fault: 'slow request' | 'slow reply'): number =>
      world.strikes(fault) ? dice.spread(20, 1_900) : this.#latencyMs * dice.between(...this.#way);

    return new Promise<T>((resolve, reject) => {
      const fail = (fault: StoreFault, why: string, afterMs: number): void => {
        world.note(process.name, `${why}:`, about.request);
        process.after(afterMs, () => reject(new StoreError(fault, why)));
      };
      // The sender learns of it by a reset, or when its deadline passes.
      const lose = (why: string): void =>
        fail('ambiguous', why, dice.chance(0.6) ? dice.spread(1, 50) : DEADLINE_MS);
      const arrive = (): (() => void) => {
        try {
          const result = serve();
          return () => resolve(result);
        } catch (error) {
          const refused = !(error instanceof StoreError) || error.fault === 'rejected';
          if (refused) world.violate('requests', `DynamoDB would refuse this: ${String(error)}`);
          return () => reject(error);
        }
      };
      const landLate = (ms: number): void => {
        lose(`a write will land ${Math.round(ms)} ms late`);
        world.disturbFor(ms);
        world.scheduler.after(ms, () => {
          world.note('store', `a late write of ${process.name} lands:`, about.request);
          arrive();
        });
      };

      if (cut === 'connections') return fail('unreachable', 'connection refused', 1);
      if (cut === 'requests') return fail('ambiguous', 'no way to the store', DEADLINE_MS);
      if (world.strikes('lost request')) return lose('request lost');
      if (world.strikes('throttling')) return fail('throttled', 'throttled', this.#latencyMs);
      if (about.write) {
        if (world.strikes('transaction conflict'))
          return fail('conflict', `conflict on ${about.table}`, 2);
        if (world.strikes('late write')) return landLate(dice.spread(5, 20_000));
        if (world.strikes('write landing minutes late')) return landLate(dice.spread(6e4, 24e4));
      }
      const outMs = travelMs('slow request');
      world.scheduler.after(outMs, () => {
        const answer = arrive();
        if (about.write && world.strikes('crash in mid-request')) return process.kill();
        if (world.strikes('pause in mid-request')) process.pause(dice.spread(50, 30_000));
        if (cut === 'replies' || world.strikes('lost reply')) return lose('reply lost');
        const dateMs = this.#dateHeader();
        const backMs = travelMs('slow reply');
        if (outMs + backMs > DEADLINE_MS) return fail('ambiguous', 'timeout', DEADLINE_MS - outMs);
        process.after(backMs, () => {
          this.#observe(dateMs, sentAt);
          answer();
        });
      });
    });
  }

  #cut(heartbeats: boolean): Cut | undefined {
    if (!this.#partition || this.#process.world.now >= this.#partition.until) return undefined;
    const { cut } = this.#partition;
    if (cut === 'heartbeats') return heartbeats ? 'requests' : undefined;
    if (cut === 'all but heartbeats') return heartbeats ? undefined : 'requests';
    return cut;
  }

  /** Whatever the headers say, the estimate must hold the time of one of the store's servers. */
  #observe(dateMs: number, sentAt: number): void {
    const { world, name, runtime } = this.#process;
    const lieMs = this.#lieMs();
    if (lieMs !== 0) world.note(name, `a Date header is off by ${lieMs} ms`);
    this.storeClock.observe(dateMs + lieMs, sentAt, runtime.clock.now());
    if (!this.storeClock.known) return;
    const { earliest, latest } = this.storeClock.now();
    const trueMs = world.epochMs + world.now;
    const offMs = Math.round(Math.max(earliest - trueMs, trueMs - latest));
    if (offMs <= MARGIN_MS / 2) return;
    world.violate(
      'clock',
      `${name} was ${offMs} ms out about the store's time at ${seconds(world.now)}`,
    );
  }

  #dateHeader(): number {
    const { world } = this.#process;
    const side = world.strikes('store servers disagree') ? world.dice.pick([-0.49, 0.49]) : 0;
    return Math.floor((world.epochMs + world.now + side * MARGIN_MS) / 1000) * 1000;
  }

  /** Wild headers come singly. One near enough to be believed comes once per process. */
  #lieMs(): number {
    const { world } = this.#process;
    const { dice } = world;
    if (this.#honestHeaders++ < 3 || !world.strikes('wild Date header')) return 0;
    this.#honestHeaders = 0;
    const near = !this.#toldNearLie && dice.chance(0.3);
    this.#toldNearLie ||= near;
    return dice.pick([-1000, 1000]) * Math.round(near ? dice.spread(1, 10) : dice.spread(120, 1e6));
  }
}
