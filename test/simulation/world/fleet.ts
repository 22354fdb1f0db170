// The processes of one kind, and what befalls them.
import { Connection } from '../store/connection.ts';
import type { MemoryTable } from '../store/memory-table.ts';
import { Process } from './process.ts';
import type { World } from './world.ts';

export interface Member<Service> {
  readonly process: Process;
  readonly connection: Connection;
  readonly service: Service;
  /** When it began to shut down. */
  stoppingAt: number;
}

export interface Role<Service> {
  readonly name: string;
  /** Where it reads the store's time. */
  readonly table: MemoryTable;
  /** Of the next process, to the store. */
  roundTripMs?(): number;
  start(process: Process, connection: Connection): Service;
  shutDown?(service: Service): Promise<void>;
}

const CUTS = ['requests', 'replies', 'connections', 'heartbeats', 'all but heartbeats'] as const;

export class Fleet<Service> {
  /** The dead among them. */
  readonly members: Member<Service>[] = [];
  readonly #world: World;
  readonly #role: Role<Service>;
  #started = 0;

  constructor(world: World, role: Role<Service>) {
    this.#world = world;
    this.#role = role;
  }

  get serving(): Member<Service>[] {
    return this.members.filter(
      ({ process, stoppingAt }) => process.alive && stoppingAt === Infinity,
    );
  }

  /** Starts a process, and another in its place for as long as they fail to come up. */
  async start(roundTripMs = this.#role.roundTripMs?.()): Promise<Member<Service>> {
    const process = new Process(this.#world, `${this.#role.name}-${++this.#started}`);
    const connection = new Connection(process, roundTripMs);
    try {
      await process.call(() => connection.syncClock(this.#role.table));
    } catch {
      return this.start(roundTripMs);
    }
    const service = this.#role.start(process, connection);
    const member = { process, connection, service, stoppingAt: Infinity };
    this.members.push(member);
    return member;
  }

  async fill(size: number): Promise<void> {
    await Promise.all(Array.from({ length: size - this.serving.length }, () => this.start()));
  }

  async any(): Promise<Member<Service>> {
    const { serving } = this;
    return serving.length > 0 ? this.#world.dice.pick(serving) : this.start();
  }

  /** Lets a long time pass in which nobody calls. */
  async idle(ms: number): Promise<void> {
    await this.#world.sleep(ms);
    for (const { process, connection } of this.serving) {
      await process.call(() => connection.syncClock(this.#role.table));
    }
  }

  /** Troubles the fleet, and replaces its dead, until the work has ended. */
  async trouble(work: Promise<unknown>, meanGapMs: number): Promise<void> {
    const world = this.#world;
    const size = this.serving.length;
    let working = true;
    const ended = work.finally(() => (working = false));
    // The gaps grow, or pauses could pile up faster than they end.
    for (let gapMs = 2 * meanGapMs; working; gapMs *= 1.1) {
      await Promise.race([ended, world.sleep(world.dice.between(0, gapMs))]);
      await this.fill(size);
      if (working) this.#strike(await this.any());
    }
  }

  #strike(member: Member<Service>): void {
    const world = this.#world;
    const { dice } = world;
    const { process, connection, service } = member;
    const { shutDown } = this.#role;
    if (world.strikes('wall clock jump')) process.jumpWallClock();
    if (world.strikes('pause')) process.pause(dice.spread(100, 90_000));
    else if (world.strikes('partition'))
      connection.partition(dice.pick(CUTS), dice.spread(300, 4e4));
    else if (world.strikes('crash')) process.kill();
    else if (shutDown && world.strikes('shutdown')) {
      world.note(process.name, 'shuts down');
      member.stoppingAt = world.now;
      void process
        .call(() => shutDown(service))
        .catch((error) => process.alive && world.violate('shutdown', String(error)))
        .finally(() => process.kill());
    }
  }
}
