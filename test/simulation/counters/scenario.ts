import type { CounterDefinition } from '../../../core/definitions/types.ts';
import type { Dice } from '../world/dice.ts';

export interface Scenario {
  readonly type: CounterDefinition['type'];
  readonly enforcement: CounterDefinition['enforcement'] | 'switching';
  readonly limit: number;
  /** A race has only adds of 1, so it must fill the limit exactly. */
  readonly calls: 'race' | 'churn';
  /** What finishes entries while the callers work. After an outage, only the sweep is left. */
  readonly consumers: 'both' | 'stream' | 'sweep' | 'outage';
  readonly sidecars: number;
  /** Other writers keep the count items full of their marks. */
  readonly crowded: boolean;
  readonly callers: number;
  readonly callsPerCaller: number;
  readonly ids: number;
  readonly reservations: boolean;
  readonly audits: boolean;
  readonly paceMs: number;
}

export const COUNTER = { counter: 'projects', key: 'acme' };

export const MAX_RESERVATION_MS = 10_000;

export function chooseScenario(dice: Dice): Scenario {
  const type = dice.chance(0.85) ? 'Quota' : dice.pick(['Tally', 'Tally', 'Sequence'] as const);
  const calls = dice.chance(0.25) ? 'race' : 'churn';
  return {
    type,
    enforcement: dice.pick(['Hybrid', 'Hybrid', 'Strict', 'switching'] as const),
    limit: dice.whole(1, 8),
    calls,
    consumers: dice.pick(['both', 'both', 'stream', 'sweep', 'outage'] as const),
    // A count item has room for the marks of 16 writers, so some runs have more.
    sidecars: dice.chance(0.05) ? 24 : dice.whole(1, 4),
    crowded: dice.chance(0.25),
    callers: dice.whole(2, 8),
    callsPerCaller: dice.whole(2, 7),
    ids: calls === 'race' ? dice.whole(4, 30) : dice.whole(2, 8),
    reservations: calls === 'churn' && dice.chance(0.35),
    audits: dice.chance(0.15),
    paceMs: dice.pick([5, 50, 1_000, 8_000]),
  };
}

/** A sidecar reads this on every call, so what is left to chance here changes under traffic. */
export function definitionOf(dice: Dice, scenario: Scenario): CounterDefinition {
  const { type, limit, enforcement } = scenario;
  return {
    kind: 'Counter',
    name: COUNTER.counter,
    type,
    limit,
    overrides: new Map(),
    enforcement:
      enforcement === 'switching' ? dice.pick(['Hybrid', 'Strict'] as const) : enforcement,
    shards: type === 'Tally' ? dice.pick([undefined, undefined, 1, 3]) : undefined,
  };
}
