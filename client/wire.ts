// Between the proto's messages and the client's plain values.
import { types } from 'node:util';
import { toDuration, toMs, type DurationFields } from '../proto/duration.ts';
import * as pb from '../proto/gen/tallylock/v1/lock_pb.ts';
import { TallylockError } from './errors.ts';
import { quote } from './quote.ts';
import type { Claim, CycleStep, Grant, HeldMode, Holder, KeyState, UncleanEnd } from './types.ts';

const MODES: Record<number, HeldMode> = {
  [pb.LockMode.SHARED]: 'shared',
  [pb.LockMode.INTENT_EXCLUSIVE]: 'intent-exclusive',
  [pb.LockMode.INTENT_SHARED]: 'intent-shared',
};

export function invalid(field: string, value: unknown, expected: string): TallylockError {
  return new TallylockError('invalid_argument', `${field} is ${shown(value)}; give ${expected}`);
}

/** An object is only named: it may hold the app's secrets, or have no way to become text. */
function shown(value: unknown): string {
  if (typeof value === 'string') return quote(value);
  if (typeof value === 'function') return 'a function';
  if (typeof value === 'bigint') return `the BigInt ${value}`;
  if (typeof value !== 'object' || value === null) return String(value);
  if (Array.isArray(value)) return 'an array';
  const kind: unknown = Object.getPrototypeOf(value)?.constructor?.name;
  return kind && kind !== 'Object' ? `an instance of ${String(kind)}` : 'an object';
}

export function record<T extends object>(field: string, value: T, expected: string): T {
  if (typeof value !== 'object' || value === null) throw invalid(field, value, expected);
  return value;
}

/**
 * On the wire a missing key would become an empty one, and half a surrogate pair would become
 * U+FFFD, which makes different keys the same.
 */
export function text(field: string, value: string): string {
  if (typeof value !== 'string') throw invalid(field, value, 'a string');
  if (/\p{Surrogate}/u.test(value)) throw invalid(field, value, 'well-formed Unicode');
  return value;
}

/** The wire cannot tell an empty text from none, and so neither does this. */
export function optionalText(field: string, value: string | undefined): string | undefined {
  return text(field, value ?? '') || undefined;
}

/** Its body would run only after the call had returned, with nothing held. */
export function refuseGenerator(field: string, work: unknown): void {
  if (!types.isGeneratorFunction(work)) return;
  const advice = 'give an async function, or take a hold with lock() inside the generator';
  throw new TallylockError('invalid_argument', `${field} is a generator; ${advice}`);
}

export function flag(field: string, value: boolean | undefined): boolean | undefined {
  if (value === undefined || typeof value === 'boolean') return value;
  throw invalid(field, value, 'true or false');
}

export function int64(field: string, value: number | undefined): bigint | undefined {
  if (value === undefined) return undefined;
  if (!Number.isSafeInteger(value)) throw invalid(field, value, 'a whole number');
  return BigInt(value);
}

export function duration(field: string, ms: number | undefined): DurationFields | undefined {
  if (ms === undefined) return undefined;
  if (typeof ms !== 'number' || !(ms >= 0 && ms <= Number.MAX_SAFE_INTEGER)) {
    throw invalid(field, ms, 'a number of milliseconds, 0 or more');
  }
  return toDuration(ms);
}

/** Refuses to round. Tokens are microseconds since 1970, which fit until the year 2255. */
export function exact(value: bigint): number {
  if (Number.isSafeInteger(Number(value))) return Number(value);
  throw new TallylockError('out_of_range', `${value} is too large for a JavaScript number`);
}

export function readGrant(grant: pb.Grant): Grant {
  return {
    key: grant.key,
    fencingToken: exact(grant.fencingToken),
    depth: exact(grant.depth),
    mode: MODES[grant.mode] ?? 'exclusive',
    version: exact(grant.version),
    value: grant.value,
    unclean: grant.unclean && readUnclean(grant.unclean),
  };
}

export function readHolder(holder: pb.Holder): Holder {
  return {
    ...readClaim(holder),
    fencingToken: exact(holder.fencingToken),
    depth: exact(holder.depth),
    pods: holder.pods,
    attached: holder.attached,
    validForMs: toMs(holder.validFor) ?? 0,
    expired: holder.expired,
  };
}

export function readCycleStep({ owner, lock, key, blockedBy }: pb.CycleStep): CycleStep {
  return { owner, lock, key, blockedBy };
}

export function readKeyState(state: pb.KeyState | undefined): KeyState {
  if (!state) throw new TallylockError('internal', "the sidecar's reply lacks the key's state");
  return {
    lock: state.lock,
    key: state.key,
    holders: state.holders.map(readHolder),
    waiters: state.waiters.map((waiter) => ({
      ...readClaim(waiter),
      priority: waiter.priority,
      pod: waiter.pod,
    })),
    version: exact(state.version),
    value: state.value,
    unclean: state.unclean && readUnclean(state.unclean),
    closedForMs: toMs(state.closedFor) ?? 0,
  };
}

function readClaim(claim: pb.Holder | pb.Waiter): Claim {
  return {
    owner: claim.owner,
    mode: MODES[claim.mode] ?? 'exclusive',
    permits: exact(claim.permits),
    group: claim.group || undefined,
    ageMs: toMs(claim.age) ?? 0,
  };
}

function readUnclean({ reason, owner, fencingToken }: pb.UncleanEnd): UncleanEnd {
  return {
    reason: reason === pb.EndReason.REVOKED ? 'revoked' : 'expired',
    owner,
    fencingToken: exact(fencingToken),
  };
}
