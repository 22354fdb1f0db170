// Each seed turns on its own few faults, at its own rates: a bug that needs two faults is often
// hidden by a third.
import type { Dice } from './dice.ts';

/** These may slow things down, but must change no answer. Each has its highest rate. */
const HARMLESS = {
  'clock drift': 1,
  'store servers disagree': 1,
  'wall clock jump': 0.5,
  'wild Date header': 0.1,
  'TTL deletion': 1,
  'stale index read': 0.8,
  'short page': 0.5,
  'lost datagram': 1,
  'repeated datagram': 0.5,
  'late datagram': 0.5,
  'repeated stream record': 0.4,
  'reordered stream records': 0.8,
  'stalled stream': 0.3,
} as const;

const HARMFUL = {
  'lost request': 0.15,
  'lost reply': 0.25,
  'slow request': 0.2,
  'slow reply': 0.2,
  'late write': 0.2,
  'write landing minutes late': 0.05,
  throttling: 0.3,
  'transaction conflict': 0.3,
  partition: 0.4,
  pause: 0.4,
  'pause in mid-request': 0.03,
  crash: 0.3,
  'crash in mid-request': 0.03,
  shutdown: 0.3,
  'trimmed stream': 0.5,
} as const;

export type Fault = keyof typeof HARMLESS | keyof typeof HARMFUL;

export const FAULTS = Object.keys({ ...HARMLESS, ...HARMFUL }) as Fault[];

export interface FaultMix {
  /** No harmful fault is on, so every call must succeed and every refusal needs a cause. */
  readonly calm: boolean;
  readonly rates: Map<Fault, number>;
}

export function chooseFaults(dice: Dice): FaultMix {
  const calm = dice.chance(0.25);
  const rates = new Map<Fault, number>();
  const turnOn = (highest: Partial<Record<Fault, number>>, share: number): void => {
    for (const [fault, rate] of Object.entries(highest) as [Fault, number][]) {
      if (dice.chance(share)) rates.set(fault, rate * dice.pick([0.2, 0.5, 1]));
    }
  };
  turnOn(HARMLESS, 0.6);
  if (!calm) turnOn(HARMFUL, dice.pick([0.15, 0.3, 0.6]));
  return { calm, rates };
}

/** A fleet's trouble is its load. Half of its runs lose some replies on top. */
export function chooseFleetFaults(dice: Dice): FaultMix {
  if (dice.chance(0.5)) return noFaults();
  return { calm: false, rates: new Map([['lost reply', dice.pick([0.001, 0.003, 0.01])]]) };
}

export const noFaults = (): FaultMix => ({ calm: true, rates: new Map() });

export const isHarmful = (fault: Fault): boolean => fault in HARMFUL;
