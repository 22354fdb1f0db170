// What a call for several keys, or for a path, makes of the claims that it sees on them.
import type { DriverPool } from '../keys/driver-pool.ts';
import { clash } from '../rules/conflicts.ts';
import type { Step } from '../rules/request.ts';
import type { Claim } from '../rules/state.ts';
import type { Call } from './call.ts';

const RECENT_MS = 2000;
/** A try at all keys at once is granted or withdrawn within this and two round trips. */
const TRY_MS = 250;

function rivalsSeen(drivers: DriverPool, call: Call, { key, mode }: Step): Claim[] {
  const seen = drivers.at(call.definition, key).seen();
  const claims = seen && seen.ageMs < RECENT_MS ? [...seen.state.claims.values()] : [];
  return claims.filter((claim) => claim.owner !== call.owner && clash(claim.mode, mode));
}

/** Not when one was taken just now: a caller that keeps asking would keep rivals off the others. */
export function worthTryingAtOnce(
  drivers: DriverPool,
  call: Call,
  steps: readonly Step[],
): boolean {
  return steps.length > 1 && steps.every((step) => rivalsSeen(drivers, call, step).length === 0);
}

/** Whether the key may be taken only by another call's try at once, which may yet be withdrawn. */
export function metAnotherTry(
  drivers: DriverPool,
  call: Call,
  step: Step,
  roundTripMs: number,
): boolean {
  const begunAfter = drivers.ports.storeClock.now().earliest - TRY_MS - 2 * roundTripMs;
  const rivals = rivalsSeen(drivers, call, step);
  return rivals.some(
    ({ batch, since }) => (batch || call.definition.hierarchical) && since > begunAfter,
  );
}
