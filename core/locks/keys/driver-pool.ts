// The drivers of one sidecar: every busy one, and a bounded number of idle ones as a cache.
import { LOCK_DEFAULTS, type LockDefinition } from '../../definitions/types.ts';
import { TallylockError } from '../../errors.ts';
import { retry } from '../../retry.ts';
import type { Item } from '../../table.ts';
import { KeyDriver, type DriverHost } from './key-driver.ts';
import { decode, itemKey } from '../item/layout.ts';
import type { LockPorts } from '../ports.ts';
import type { SessionCache } from '../sessions/session-cache.ts';
import { draftOf, type KeyState, type Facts } from '../rules/state.ts';

// Weights count claims: the cache keeps about 500 quiet keys, or a few crowded ones.
const DRIVER_WEIGHT = 16;
const MAX_IDLE_WEIGHT = 8192;
const MAX_BUSY_KEYS = 20_000;

export interface Snapshot {
  readonly state: KeyState;
  readonly facts: Facts;
}

export class DriverPool implements DriverHost {
  readonly ports: LockPorts;
  readonly sessionCache: SessionCache;
  readonly #busy = new Map<string, KeyDriver>();
  /** Least recently used first. */
  readonly #idle = new Map<string, { driver: KeyDriver; weight: number }>();
  #idleWeight = 0;

  constructor(ports: LockPorts, sessionCache: SessionCache) {
    this.ports = ports;
    this.sessionCache = sessionCache;
  }

  get size(): number {
    return this.#busy.size + this.#idle.size;
  }

  get busy(): boolean {
    return this.#busy.size > 0;
  }

  find(pk: string): KeyDriver | undefined {
    return this.#busy.get(pk) ?? this.#idle.get(pk)?.driver;
  }

  /** Ask again for each use: an idle driver may be dropped. */
  at(definition: LockDefinition, key: string): KeyDriver {
    const driver =
      this.find(itemKey(definition.name, key).pk) ?? new KeyDriver(this, definition, key);
    driver.definition = definition;
    return driver;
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
  look(definition: LockDefinition, key: string, horizonMs = 0): Promise<Snapshot> {
    return retry(this.ports.runtime, async () => {
      const item = await this.ports.table.get(itemKey(definition.name, key));
      return this.snapshot(definition, item, horizonMs);
    });
  }

  /** Also reads the heartbeats that are not known to last for `horizonMs`. */
  async snapshot(
    definition: LockDefinition,
    item: Item | undefined,
    horizonMs = 0,
  ): Promise<Snapshot> {
    const now = this.ports.storeClock.now();
    const state = item ? decode(item) : draftOf(undefined, now);
    await this.sessionCache.learn(
      this.sessionCache.unverified(state.claims.values(), now.latest + horizonMs),
    );
    return { state, facts: this.sessionCache.facts(definition) };
  }

  idled(driver: KeyDriver, idle: boolean): void {
    const { pk } = driver.itemKey;
    this.#uncache(pk);
    if (!idle) return void this.#busy.set(pk, driver);
    if (this.#busy.get(pk) === driver) this.#busy.delete(pk);
    const weight = DRIVER_WEIGHT + (driver.state?.claims.size ?? 0);
    this.#idle.set(pk, { driver, weight });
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
