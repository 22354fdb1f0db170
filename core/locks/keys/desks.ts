// The desks of one sidecar: every busy one, and a bounded number of idle ones as a cache.
import { LOCK_DEFAULTS, type LockDefinition } from '../../definitions/types.ts';
import { TallylockError } from '../../errors.ts';
import { retry } from '../../retry.ts';
import type { Item } from '../../table.ts';
import { Desk, type DeskHost } from './desk.ts';
import { decode, itemKey } from '../item/layout.ts';
import { announce } from '../sessions/messages.ts';
import type { LockPorts } from '../ports.ts';
import type { Roster } from '../sessions/roster.ts';
import { draftOf, type KeyState, type Moment } from '../rules/state.ts';

// Weights count claims: the cache keeps about 500 quiet keys, or a few crowded ones.
const DESK_WEIGHT = 16;
const MAX_IDLE_WEIGHT = 8192;
const MAX_BUSY_KEYS = 20_000;

export interface Sighting {
  readonly state: KeyState;
  readonly moment: Moment;
}

export class Desks implements DeskHost {
  readonly ports: LockPorts;
  readonly roster: Roster;
  readonly #busy = new Map<string, Desk>();
  /** Least recently used first. */
  readonly #idle = new Map<string, { desk: Desk; weight: number }>();
  #idleWeight = 0;

  constructor(ports: LockPorts, roster: Roster) {
    this.ports = ports;
    this.roster = roster;
  }

  get size(): number {
    return this.#busy.size + this.#idle.size;
  }

  get busy(): boolean {
    return this.#busy.size > 0;
  }

  find(pk: string): Desk | undefined {
    return this.#busy.get(pk) ?? this.#idle.get(pk)?.desk;
  }

  /** Ask again for each use: an idle desk may be dropped. */
  at(definition: LockDefinition, key: string): Desk {
    const desk = this.find(itemKey(definition.name, key).pk) ?? new Desk(this, definition, key);
    desk.definition = definition;
    return desk;
  }

  checkRoom(): void {
    if (this.#busy.size < MAX_BUSY_KEYS) return;
    const message = `this sidecar is already working on ${MAX_BUSY_KEYS} keys; try again later`;
    throw new TallylockError('resource_exhausted', message);
  }

  /** A hold can still be released after its Lock was deleted. */
  async definitionOfHold(lock: string): Promise<LockDefinition> {
    try {
      return await this.ports.catalog.lock(lock);
    } catch (error) {
      if (!(error instanceof TallylockError && error.code === 'not_found')) throw error;
      return { ...LOCK_DEFAULTS, name: lock };
    }
  }

  /** Reads a key without changing it. */
  look(definition: LockDefinition, key: string, horizonMs = 0): Promise<Sighting> {
    return retry(this.ports.runtime, async () => {
      const item = await this.ports.table.get(itemKey(definition.name, key));
      return this.sight(definition, item, horizonMs);
    });
  }

  /** Also reads the heartbeats that are not known to last for `horizonMs`. */
  async sight(
    definition: LockDefinition,
    item: Item | undefined,
    horizonMs = 0,
  ): Promise<Sighting> {
    const now = this.ports.storeClock.now();
    const state = item ? decode(item) : draftOf(undefined, now);
    await this.roster.learn(this.roster.doubtful(state, now.latest + horizonMs));
    return { state, moment: this.roster.moment(definition) };
  }

  wrote(before: KeyState, after: KeyState, item: Item): void {
    announce(this.ports.peers, this.roster, before, after, item);
  }

  idled(desk: Desk, idle: boolean): void {
    const { pk } = desk.itemKey;
    this.#uncache(pk);
    if (!idle) return void this.#busy.set(pk, desk);
    if (this.#busy.get(pk) === desk) this.#busy.delete(pk);
    const weight = DESK_WEIGHT + (desk.state?.claims.size ?? 0);
    this.#idle.set(pk, { desk, weight });
    this.#idleWeight += weight;
    for (const oldest of this.#idle.keys()) {
      if (this.#idleWeight <= MAX_IDLE_WEIGHT) break;
      this.#uncache(oldest);
    }
  }

  #uncache(pk: string): void {
    this.#idleWeight -= this.#idle.get(pk)?.weight ?? 0;
    this.#idle.delete(pk);
  }
}
