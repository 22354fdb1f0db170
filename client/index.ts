/// <reference lib="esnext.disposable" preserve="true" />
export type { CounterCalls } from './counter-calls.ts';
export type * from './counter-types.ts';
export type { LockDecorator } from './locks/decorator.ts';
export type { LeadOptions, Term } from './locks/election.ts';
export * from './errors.ts';
export { currentHold, type Hold } from './locks/hold.ts';
export type { LockCalls } from './locks/lock-calls.ts';
export {
  currentOwner,
  ownerHeaders,
  withOwner,
  withOwnerFrom,
  type HeaderSource,
} from './owner.ts';
export { Tallylock, type TallylockOptions } from './tallylock.ts';
export type { TimedHold } from './locks/timed-hold.ts';
export type * from './types.ts';
