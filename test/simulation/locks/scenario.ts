// What one seed declares, and what its callers ask for.
import { LOCK_DEFAULTS, type LockDefinition } from '../../../core/definitions/types.ts';
import type { AcquireRequest } from '../../../core/locks/api.ts';
import type { Dice } from '../world/dice.ts';
import type { Hold } from './record.ts';

/**
 * What an owner does while it holds: nothing, take the same keys again, take keys of a later Lock,
 * or take anything at all. Only the last can deadlock.
 */
export type Nesting = 'none' | 're-entry' | 'in order' | 'disorderly';

export interface Scenario {
  readonly locks: readonly LockDefinition[];
  readonly nesting: Nesting;
  /** What an operator does meanwhile. */
  readonly upheaval: 'spec changes' | 'restore' | undefined;
  readonly keyCount: number;
  readonly sidecars: number;
  readonly callers: number;
  readonly asksPerCaller: number;
  readonly sessionTtlMs: number;
  readonly waitsMs: readonly number[];
  /** The shortest and the longest that a caller works or rests at a stretch. */
  readonly minPaceMs: number;
  readonly paceMs: number;
  /** How often callers do each thing. Most seeds leave several out. */
  readonly share: Readonly<Record<Habit, number>>;
}

const HABITS = {
  attach: 0.7,
  wait: 0.9,
  batch: 0.5,
  share: 0.6,
  prioritise: 0.3,
  solo: 0.1,
  cancel: 0.3,
  repeat: 0.4,
  overstay: 0.3,
  vanish: 0.2,
  revoke: 0.1,
  value: 0.5,
  explicit: 1,
  disconnect: 0.4,
  close: 0.4,
  publish: 0.4,
  reopen: 0.1,
};

type Habit = keyof typeof HABITS;

export const MAX_TTL_MS = 12_000;
export const MAX_CLOSED_MS = 5_000;

export function chooseScenario(dice: Dice, calm: boolean): Scenario {
  const nesting = dice.pick<Nesting>(['none', 'none', 're-entry', 'in order', 'disorderly']);
  const names = nesting === 'in order' || dice.chance(0.2) ? ['first', 'second'] : ['first'];
  const share = { ...HABITS };
  for (const habit of Object.keys(share) as Habit[]) share[habit] *= dice.pick([0, 0.5, 1]);
  if (dice.chance(0.6)) share.wait = HABITS.wait;
  // A restore may fail a call, as a harmful fault does.
  const upheavals = ['spec changes', calm ? 'spec changes' : 'restore'] as const;
  const upheaval = dice.chance(0.2) ? dice.pick(upheavals) : undefined;
  const scenario = {
    upheaval,
    locks: names.map((name) => chooseLock(dice, name)),
    nesting,
    keyCount: dice.whole(1, 4),
    sidecars: dice.whole(1, 3),
    callers: dice.whole(2, 6),
    asksPerCaller: dice.whole(2, nesting === 'none' ? 5 : 3),
    sessionTtlMs: dice.pick([6_000, 10_000]),
    waitsMs: [200, 3_000, 15_000, 30_000],
    minPaceMs: 1,
    paceMs: dice.pick([30, 500, 3_000, 8_000]),
    share,
  };
  // The callers must outlast the backup's age.
  if (upheaval === 'restore') return { ...scenario, minPaceMs: 300, paceMs: 8_000 };
  // Left to chance, long lines and cycles would seldom form.
  const patient = { ...scenario, waitsMs: [30_000], share: { ...share, wait: 1, cancel: 0.05 } };
  if (nesting === 'disorderly' && dice.chance(0.7)) {
    const habits = { ...patient.share, attach: 0.8, batch: 0.1, repeat: 0.05 };
    return { ...patient, keyCount: dice.whole(2, 4), paceMs: 500, share: habits };
  }
  if (nesting === 'none' && dice.chance(calm ? 0.6 : 0.1)) {
    const habits = { ...patient.share, share: 0.5, batch: 0, repeat: 0 };
    const pace = { minPaceMs: 600, paceMs: 4_000 };
    return { ...patient, ...pace, keyCount: 1, callers: 5, asksPerCaller: 2, share: habits };
  }
  return scenario;
}

function chooseLock(dice: Dice, name: string): LockDefinition {
  const shape = dice.pick<Partial<LockDefinition>>([
    {},
    {},
    { hierarchical: true },
    { permits: dice.whole(2, 4) },
    { permits: 4, groupPermits: new Map(Object.entries({ wide: 3, narrow: 1 })) },
  ]);
  return { ...LOCK_DEFAULTS, name, ...chooseTerms(dice, 0.2), ...shape };
}

/** `share` is how often each limit and pause is set. */
export function chooseTerms(dice: Dice, share: number): Partial<LockDefinition> {
  const sometimes = (min: number, max: number): number =>
    dice.chance(share) ? dice.whole(min, max) : 0;
  return {
    ttlMs: dice.whole(2_000, MAX_TTL_MS),
    maxHoldMs: sometimes(5_000, 20_000) || dice.pick([0, LOCK_DEFAULTS.maxHoldMs]),
    reentrant: dice.chance(0.85),
    extendOnReentry: dice.chance(0.8),
    minIntervalMs: sometimes(200, 4_000),
    intervalFrom: dice.chance(0.3) ? 'Start' : undefined,
    lockDelayMs: sometimes(200, MAX_CLOSED_MS),
  };
}

export function keysOf({ keyCount }: Scenario, lock: LockDefinition): string[] {
  const keys = lock.hierarchical ? ['db', 'db/a', 'db/b', 'db/a/1'] : ['a', 'b', 'c#\\', 'd'];
  return keys.slice(0, lock.hierarchical ? keyCount + 1 : keyCount);
}

export const chooseTtl = (dice: Dice): number | undefined =>
  dice.chance(0.3) ? undefined : Math.round(dice.spread(300, MAX_TTL_MS));

export function chooseRequest(
  dice: Dice,
  scenario: Scenario,
  lock: LockDefinition,
): AcquireRequest {
  const does = (habit: Habit): boolean => dice.chance(scenario.share[habit]);
  const group = dice.pick([undefined, ...lock.groupPermits.keys()]);
  const mostPermits = group === undefined ? lock.permits : lock.groupPermits.get(group)!;
  return {
    lock: lock.name,
    keys: dice.shuffled(keysOf(scenario, lock)).slice(0, does('batch') ? dice.whole(2, 3) : 1),
    ttlMs: chooseTtl(dice),
    waitMs: does('wait') ? dice.pick(scenario.waitsMs) : undefined,
    mode: lock.permits === 1 && does('share') ? 'shared' : undefined,
    permits: mostPermits > 1 && dice.chance(0.4) ? dice.whole(1, mostPermits) : undefined,
    group,
    priority: does('prioritise') ? dice.whole(1, 3) : undefined,
    explicitRelease: does('explicit') || undefined,
    solo: (scenario.nesting !== 're-entry' && does('solo')) || undefined,
  };
}

/** What the owner of `outer` asks for next, if anything. */
export function chooseNested(
  dice: Dice,
  scenario: Scenario,
  outer: Hold,
): AcquireRequest | undefined {
  const { nesting, locks } = scenario;
  const { lock, request } = outer.ask;
  if (nesting === 'none') return undefined;
  if (nesting === 'in order') {
    const later = locks[locks.findIndex(({ name }) => name === lock.name) + 1];
    return later && chooseRequest(dice, scenario, later);
  }
  const none = { within: undefined, enclosing: undefined };
  const under = { ...none, ...dice.pick([{}, { within: outer.name }, { enclosing: outer.name }]) };
  if (nesting === 'disorderly' && dice.chance(0.8)) {
    return { ...chooseRequest(dice, scenario, dice.pick(locks)), ...under };
  }
  return {
    ...request,
    keys: dice.shuffled(request.keys).slice(0, dice.whole(1, 3)),
    mode: lock.permits === 1 && dice.chance(0.15) ? 'shared' : request.mode,
    ttlMs: chooseTtl(dice),
    waitMs: nesting === 'disorderly' ? request.waitMs : undefined,
    ...under,
  };
}
