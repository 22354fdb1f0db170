/// <reference lib="esnext.disposable" preserve="true" />
export type { CounterCalls } from './counter-calls.ts';
export type { LockDecorator } from './decorator.ts';
export type { LeadOptions, Term } from './election.ts';
export * from './errors.ts';
export type { Hold } from './hold.ts';
export type { LockCalls } from './lock-calls.ts';
export {
  currentHold,
  currentOwner,
  ownerHeaders,
  withOwner,
  withOwnerFrom,
  type HeaderSource,
} from './owner.ts';
export { Tallylock, type TallylockOptions } from './tallylock.ts';
export type { TimedHold } from './timed-hold.ts';
export type * from './types.ts';
