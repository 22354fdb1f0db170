// A run of the calls that a product adopts a quota with: plans, periods, resizes, AddAll, import.
import type { CounterPorts, Counters } from '../../../core/counters/api.ts';
import type { Catalog, CounterDefinition } from '../../../core/definitions/types.ts';
import type { MemoryTable } from '../store/memory-table.ts';
import type { Dice } from '../world/dice.ts';
import type { Fleet, Member } from '../world/fleet.ts';
import type { World } from '../world/world.ts';

export const COUNTER = 'exports';
export const KEYS = ['ann', 'bob', 'org'];

/** Midnight in Berlin, on the first of a month in summer time. */
export const MONTH_END = Date.parse('2027-03-31T22:00Z');

/** The plan `new` is declared during the run, and sidecars hear of it this much later. */
const POLL_MS = 3_000;

export interface Scenario {
  readonly work: 'resize' | 'month' | 'import';
  readonly enforcement: 'Hybrid' | 'Strict';
  readonly limit: number;
  readonly plans: Record<'small' | 'large' | 'new', number>;
  readonly sidecars: number;
  readonly callers: number;
  readonly callsPerCaller: number;
  readonly paceMs: number;
  /** When the plan `new` is declared, and when the month ends. */
  readonly turnsAt: number;
}

export type Sidecar = Member<Counters & { readonly ports: CounterPorts }>;

export interface Stage {
  readonly world: World;
  readonly scenario: Scenario;
  readonly table: MemoryTable;
  readonly sidecars: Fleet<Sidecar['service']>;
}

export function chooseScenario(dice: Dice): Scenario {
  const paceMs = dice.pick([5, 50, 1_000, 4_000]);
  return {
    work: dice.pick(['resize', 'resize', 'month', 'month', 'import'] as const),
    enforcement: dice.pick(['Hybrid', 'Strict'] as const),
    limit: dice.whole(2, 8),
    plans: { small: dice.whole(0, 2), large: dice.whole(8, 14), new: dice.whole(15, 20) },
    sidecars: dice.whole(1, 3),
    callers: dice.whole(2, 6),
    callsPerCaller: dice.whole(2, 6),
    paceMs,
    turnsAt: dice.between(-500, 1_000 + paceMs),
  };
}

export function catalogOf(world: World, scenario: Scenario): Catalog {
  const { enforcement, limit, work, turnsAt } = scenario;
  let readAt = -Infinity;
  return {
    lock: () => Promise.reject(new Error('counters read no Lock')),
    refresh: async () => void (readAt = world.now),
    async counter(): Promise<CounterDefinition> {
      const plans = new Map(Object.entries(scenario.plans));
      if (Math.max(readAt, world.now - POLL_MS) < turnsAt) plans.delete('new');
      return {
        kind: 'Counter',
        name: COUNTER,
        type: 'Quota',
        overrides: new Map(),
        enforcement,
        limit,
        plans,
        adjustable: true,
        ...(work === 'month' && { period: 'Month', timeZone: 'Europe/Berlin' }),
      };
    },
  };
}
