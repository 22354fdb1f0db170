/// <reference lib="esnext.disposable" preserve="true" />
import type { Tallylock } from './tallylock.ts';

export type * from './counter-types.ts';
export * from './errors.ts';
export type { LockDecorator } from './locks/decorator.ts';
export type { LeadOptions, Term } from './locks/election.ts';
export type * from './locks/hold-types.ts';
export { ownerHeaders, withOwnerFrom, type HeaderSource } from './owners/headers.ts';
export { expressOwner, fastifyOwner } from './owners/middleware.ts';
export { currentHold, currentOwner, withOwner } from './owners/scope.ts';
export { Tallylock, type TallylockOptions } from './tallylock.ts';
export type * from './types.ts';

export type LockCalls = Tallylock['locks'];
export type CounterCalls = Tallylock['counters'];
