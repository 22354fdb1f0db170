// What an operator does under running sidecars: change a Lock, or restore the table from a backup.
import type { LockDefinition } from '../../../core/definitions/types.ts';
import type { Item, ItemKey } from '../../../core/table.ts';
import type { Dice } from '../world/dice.ts';
import type { Process } from '../world/process.ts';
import type { World } from '../world/world.ts';
import type { Stage } from './asking.ts';
import { chooseTerms, keysOf, type Scenario } from './scenario.ts';

/** The longest that a sidecar takes to hear of a change. */
const MAX_LAG_MS = 2_500;

/** The versions of each Lock. They are chosen in advance, and come into force one by one. */
export class Specs {
  readonly #world: World;
  readonly #versions = new Map<string, LockDefinition[]>();
  readonly #weakest = new Map<string, LockDefinition>();
  readonly #changedAt: number[] = [];
  readonly #lags = new Map<Process, number>();

  constructor(world: World, scenario: Scenario) {
    this.#world = world;
    for (const lock of scenario.upheaval === 'spec changes' ? scenario.locks : []) {
      const versions = [lock, ...[1, 2, 3].map(() => changed(world.dice, scenario, lock))];
      this.#versions.set(lock.name, versions);
      this.#weakest.set(lock.name, weakestOf(versions));
    }
  }

  change(): void {
    this.#changedAt.push(this.#world.now);
    this.#world.reach('spec changed');
    const inForce = [...this.#versions.values()].map((all) => all[this.#changedAt.length % 4]);
    this.#world.note('operator', 'applies', inForce);
  }

  seenBy(process: Process, lock: LockDefinition): LockDefinition {
    const versions = this.#versions.get(lock.name);
    if (!versions) return lock;
    if (!this.#lags.has(process)) this.#lags.set(process, this.#world.dice.between(0, MAX_LAG_MS));
    const heardUntil = this.#world.now - this.#lags.get(process)!;
    return versions[this.#changedAt.filter((at) => at < heardUntil).length % versions.length]!;
  }

  /** What every version of the Lock promises. */
  weakest(lock: LockDefinition): LockDefinition {
    return this.#weakest.get(lock.name) ?? lock;
  }
}

/** A request that was valid under the first version stays so. */
function changed(dice: Dice, { share, nesting }: Scenario, lock: LockDefinition): LockDefinition {
  const canWiden = lock.permits > 1 || (!lock.hierarchical && nesting === 'none' && !share.share);
  return {
    ...lock,
    ...chooseTerms(dice, 0.4),
    // The checks need to know whether an ask re-enters, and its tries could differ in that.
    ...(share.repeat > 0 && { reentrant: lock.reentrant }),
    permits: lock.permits + (canWiden ? dice.whole(0, 2) : 0),
  };
}

export function weakestOf(versions: readonly LockDefinition[]): LockDefinition {
  const all = <T>(field: (version: LockDefinition) => T): T[] => versions.map(field);
  const maxHolds = all(({ maxHoldMs }) => maxHoldMs);
  return {
    ...versions[0]!,
    ttlMs: Math.max(...all(({ ttlMs }) => ttlMs)),
    maxHoldMs: maxHolds.includes(0) ? 0 : Math.max(...maxHolds),
    permits: Math.max(...all(({ permits }) => permits)),
    minIntervalMs: Math.min(...all(({ minIntervalMs }) => minIntervalMs)),
    intervalFrom: all(({ intervalFrom }) => intervalFrom).find(Boolean),
    lockDelayMs: Math.min(...all(({ lockDelayMs }) => lockDelayMs)),
  };
}

export async function runOperator(stage: Stage): Promise<void> {
  const { world, scenario, specs } = stage;
  if (scenario.upheaval === 'restore') return restore(stage);
  for (let changes = 0; scenario.upheaval === 'spec changes' && changes < 5; changes++) {
    await world.sleep(world.dice.spread(scenario.paceMs / 4, 4 * scenario.paceMs));
    specs.change();
  }
}

/** A watch keeps a key's driver at work with no call of its own. Returns what ends it. */
export function watchKey({ world, scenario, sidecars }: Stage): () => void {
  const { dice } = world;
  const lock = dice.pick(scenario.locks);
  const [key, sidecar] = [dice.pick(keysOf(scenario, lock)), dice.pick(sidecars.serving)];
  const watch = new AbortController();
  if (!sidecar || !dice.chance(scenario.upheaval ? 0.5 : 0.05)) return () => {};
  const { process, service } = sidecar;
  // It ends with its sidecar, or when the store is out of reach.
  process.call(() => service.watch(lock.name, key, watch.signal, () => {})).catch(() => {});
  return () => void process.after(0.05, () => watch.abort());
}

async function restore({ world, scenario, table, record }: Stage): Promise<void> {
  const { dice } = world;
  await world.sleep(dice.spread(10, scenario.paceMs));
  const [backup, backupAt] = [new Map(table.items), world.now];
  world.note('operator', 'takes a backup');
  // DynamoDB offers no backup of the last minutes, so each sidecar has a heartbeat that it lacks.
  await world.sleep(scenario.sessionTtlMs * dice.between(1, 2));
  world.note('operator', 'restores the backup');
  world.reach('table restored');
  table.restore(backup);
  record.restore = { backupAt, at: world.now, settledAt: world.now + scenario.sessionTtlMs };
}

/** Takes down every value that the table ever has. */
export function noteValues({ table, record }: Stage): void {
  const note = (key: ItemKey, item: Item | undefined): unknown =>
    item?.value !== undefined && record.values.add(`${key.pk} ${item.value}`);
  table.listeners.push((keys) => keys.forEach((key) => note(key, table.get(key))));
}
