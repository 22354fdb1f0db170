// Who may hold a key together. A mutex is a semaphore with one permit.
import type { ClaimMode } from '../api.ts';
import { requestOf, type Claim } from './state.ts';

const COMPATIBLE: Record<ClaimMode, readonly ClaimMode[]> = {
  exclusive: [],
  shared: ['shared', 'intent-shared'],
  'intent-exclusive': ['intent-exclusive', 'intent-shared'],
  'intent-shared': ['shared', 'intent-exclusive', 'intent-shared'],
};

export function clash(a: ClaimMode, b: ClaimMode): boolean {
  return !COMPATIBLE[a].includes(b);
}

/** Whether holding in one mode already keeps out everything that the other would. */
export function covers(held: ClaimMode, wanted: ClaimMode): boolean {
  return held === wanted || held === 'exclusive' || wanted === 'intent-shared';
}

export function isIntent({ mode }: { readonly mode: ClaimMode }): boolean {
  return mode === 'intent-exclusive' || mode === 'intent-shared';
}

/** Equal for the claims that make up one ownership. */
export function ownership(claim: Claim): string {
  return claim.solo ? `#${requestOf(claim.id)}` : `@${claim.owner}`;
}

/** The other claims of this claim's ownership. */
export function sameOwnership(holds: readonly Claim[], claim: Claim): Claim[] {
  return holds.filter(
    (hold) =>
      hold.owner === claim.owner && hold.id !== claim.id && ownership(hold) === ownership(claim),
  );
}

/** The claims of other ownerships whose mode clashes with this one's. */
export function rivals(holds: readonly Claim[], claim: Claim): Claim[] {
  const own = ownership(claim);
  return holds.filter((hold) => clash(hold.mode, claim.mode) && ownership(hold) !== own);
}

/** What keeps a claim from being granted beside these holds. */
export function obstacle(holds: readonly Claim[], claim: Claim): 'group' | 'key' | undefined {
  if (sameOwnership(holds, claim).some((hold) => includes(hold, claim))) return undefined;
  const against = rivals(holds, claim);
  if (against.length === 0) return undefined;
  if (claim.mode !== 'exclusive' || against.some(({ mode }) => mode !== 'exclusive')) return 'key';

  const together = [...holds, claim];
  if (claim.group !== undefined) {
    const group = together.filter((other) => other.group === claim.group);
    if (overfull(group, (other) => other.groupCapacity ?? Infinity)) return 'group';
  }
  return overfull(together, (other) => other.capacity) ? 'key' : undefined;
}

function includes(hold: Claim, claim: Claim): boolean {
  return (
    covers(hold.mode, claim.mode) &&
    hold.permits >= claim.permits &&
    (claim.group === undefined || claim.group === hold.group)
  );
}

/** An ownership counts once, with its largest claim. The smallest promised capacity binds. */
function overfull(claims: readonly Claim[], capacityOf: (claim: Claim) => number): boolean {
  const taken = new Map<string, number>();
  let capacity = Infinity;
  for (const claim of claims) {
    taken.set(ownership(claim), Math.max(claim.permits, taken.get(ownership(claim)) ?? 0));
    capacity = Math.min(capacity, capacityOf(claim));
  }
  return [...taken.values()].reduce((sum, permits) => sum + permits, 0) > capacity;
}
