// The order of the line, and who in it is next.
import type { ClaimMode } from '../api.ts';
import { clash, sameOwnership, obstacle, ownership, rivals } from './conflicts.ts';
import type { Claim } from './state.ts';

/**
 * A step of priority moves a waiter ahead of this many arrivals. So only a bounded number of
 * later arrivals can ever pass a waiter, and nobody starves.
 */
const PLACES_PER_PRIORITY = 16;

export function placeOf({ number, priority = 0 }: Claim): number {
  return number - priority * PLACES_PER_PRIORITY;
}

/** Owners that already hold the key come first: those behind may be waiting for them. */
export function inOrder(holds: readonly Claim[], waiters: readonly Claim[]): Claim[] {
  const line = waiters.toSorted((a, b) => placeOf(a) - placeOf(b) || a.number - b.number);
  const inside = new Set(line.filter(holdsAlready(holds)));
  return inside.size === 0 ? line : [...inside, ...line.filter((waiter) => !inside.has(waiter))];
}

function holdsAlready(holds: readonly Claim[]): (waiter: Claim) => boolean {
  const ownerships = new Set(holds.map(ownership));
  return (waiter) => ownerships.has(ownership(waiter));
}

/**
 * Goes down the line once and calls `admit` for each waiter that fits and passes nobody whom it
 * would delay. `admit` returns the hold that it made, or nothing if the waiter must stay.
 */
export function serve(
  current: readonly Claim[],
  line: readonly Claim[],
  admit: (waiter: Claim, holds: readonly Claim[]) => Claim | undefined,
): void {
  const holds = [...current];
  const reenters = holdsAlready(current);
  const modesAhead = new Set<ClaimMode>();
  const fullGroups = new Set<string | undefined>();

  for (const waiter of line) {
    if (!reenters(waiter)) {
      if (modesAhead.has('exclusive')) return;
      if (fullGroups.has(waiter.group)) continue;
      if ([...modesAhead].some((mode) => clash(mode, waiter.mode))) {
        modesAhead.add(waiter.mode);
        continue;
      }
    }
    const blocked = obstacle(holds, waiter);
    const hold = blocked ? undefined : admit(waiter, holds);
    if (hold) {
      holds.push(hold);
    } else if (blocked === 'group') {
      fullGroups.add(waiter.group);
    } else {
      modesAhead.add(waiter.mode);
    }
  }
}

/** An earlier waiter that holds the key too, where each waits for the other to let go. */
export function rivalUpgrader(
  holds: readonly Claim[],
  waiters: readonly Claim[],
  waiter: Claim,
): Claim | undefined {
  const own = sameOwnership(holds, waiter);
  // On a semaphore a third owner's release may make room, so the deadlock search decides.
  if (own.length === 0 || waiter.capacity > 1) return undefined;
  return waiters.find(
    (other) =>
      other.number < waiter.number &&
      rivals(own, other).length > 0 &&
      rivals(sameOwnership(holds, other), waiter).length > 0,
  );
}
