// Turning waiters into holders: tokens, validity, and the rules of re-entry.
import { closedForMs } from './closing.ts';
import { clash, covers, isIntent, obstacle, sameOwnership } from './conflicts.ts';
import { inOrder, serve } from './queue.ts';
import {
  fixedEnd,
  holdsOf,
  nextToken,
  PRESENCE_MS,
  requestOf,
  waitersOf,
  type Claim,
  type KeyState,
  type Facts,
} from './state.ts';

/** The holds that a claim would re-enter. An intent is bookkeeping, and is re-entered by intents. */
export function reentered(holds: readonly Claim[], claim: Claim): Claim[] {
  return sameOwnership(holds, claim).filter((hold) => isIntent(claim) || !isIntent(hold));
}

/** Grants every waiter whose turn has come. */
export function promote(draft: KeyState, facts: Facts): void {
  // A grant lets its owner's other waiters skip the line, which can take another pass.
  for (let granted = true; granted;) {
    granted = false;
    const holds = holdsOf(draft);
    const line = inOrder(holds, candidates(draft, holds)).map((waiter) =>
      forRepair(draft, holds, waiter),
    );
    serve(holds, line, (waiter, others) => {
      const fresh = reentered(others, waiter).length === 0;
      if (fresh && closedForMs(draft, facts, isIntent(waiter)) > 0) return undefined;
      const hold = grant(draft, facts, waiter, others);
      if (hold) supersede(draft, hold);
      granted ||= hold !== undefined;
      return hold;
    });
  }
}

/** Grants a waiter whose turn had come before, past the line and any pause. */
export function grantAgain(draft: KeyState, facts: Facts, claim: Claim): Claim | undefined {
  const holds = holdsOf(draft);
  const waiter = forRepair(draft, holds, claim);
  const hold = obstacle(holds, waiter) ? undefined : grant(draft, facts, waiter, holds);
  // On a semaphore it held beside those that have expired since, so it does not come between.
  if (hold?.capacity === 1) supersede(draft, hold);
  return hold;
}

/** While a mutex is held only a holder can be granted, which spares sorting a long line. */
function candidates(state: KeyState, holds: readonly Claim[]): Claim[] {
  const mutex = holds.some(({ mode, capacity }) => mode === 'exclusive' && capacity === 1);
  // There are several if the Lock had more permits when they were granted.
  const holders = new Set(holds.map(({ owner }) => owner));
  return waitersOf(state).filter(({ owner }) => !mutex || holders.has(owner));
}

/** After an exclusive holder ended uncleanly, the first reader gets the key to itself. */
export function forRepair(state: KeyState, holds: readonly Claim[], waiter: Claim): Claim {
  const { unclean } = state;
  if (!unclean?.exclusive || waiter.mode !== 'shared') return waiter;
  // An offer may yet be withdrawn, and then repairs nothing.
  const own = reentered(holds, waiter).filter(({ stage }) => stage === 'held');
  const repeatsRepair = own.some(
    ({ id, mode }) => mode === 'exclusive' && requestOf(id) === requestOf(waiter.id),
  );
  return own.length > 0 && !repeatsRepair ? waiter : { ...waiter, mode: 'exclusive' };
}

function grant(
  draft: KeyState,
  facts: Facts,
  waiter: Claim,
  holds: readonly Claim[],
): Claim | undefined {
  const { now } = facts;
  const own = reentered(holds, waiter);
  const nested = own.length > 0 && !isIntent(waiter);
  const bounded = nested && waiter.bounded;
  // The time that a call spends waiting for its other keys does not count towards `maxHold`.
  const deferred = waiter.provisional && !nested;
  let cap = deferred ? Infinity : capOf(nested ? own : [waiter], facts);
  const end = bounded ? Math.min(cap, firstEnd(own)) : cap;
  // The ownership is over in all but the margin; a new one begins once it is swept.
  if (end <= now.latest) return undefined;
  if (nested) startMaxHold(draft, own, cap);
  if (waiter.ttlMs === undefined) cap = end;

  const offer: Claim = {
    ...waiter,
    stage: 'offered',
    number: tokenFor(draft, waiter, own, facts),
    since: now.latest,
    cap: Number.isFinite(cap) ? cap : undefined,
    bounded,
    maxHoldMs: deferred ? waiter.maxHoldMs : undefined,
    priority: undefined,
    provisional: undefined,
    waitedMs: undefined,
  };
  // A waiter that may be dead gets an offer, which lapses with its heartbeat and harms nothing.
  const justMovedUp = waiter.waitedMs !== undefined && now.latest < waiter.since + PRESENCE_MS;
  const present =
    waiter.session === undefined || justMovedUp || facts.session(waiter.session).present;
  const hold = present && !waiter.provisional ? takeUp(offer, holds, facts) : offer;
  draft.claims.set(hold.id, hold);
  // The value is that of an earlier hold of the same `requestId`, and says nothing of this one.
  if (draft.writer === hold.id) draft.writer = undefined;
  return hold;
}

/** An offer that still waits for other keys must not carry the ownership past a cap that has begun. */
function startMaxHold(draft: KeyState, own: readonly Claim[], cap: number): void {
  for (const { id } of Number.isFinite(cap) ? own : []) {
    const claim = draft.claims.get(id);
    if (claim?.maxHoldMs !== undefined)
      draft.claims.set(id, { ...claim, cap, maxHoldMs: undefined });
  }
}

/** Where `maxHold` ends the ownership of these claims. For one not yet held, it starts now. */
function capOf(own: readonly Claim[], { now }: Facts): number {
  const started = own.filter(({ maxHoldMs }) => maxHoldMs === undefined);
  const end = ({ cap, maxHoldMs = Infinity }: Claim): number => cap ?? now.latest + maxHoldMs;
  return Math.max(...(started.length > 0 ? started : own).map(end));
}

/** An upgrade must outrank the readers that came after its owner; other re-entry keeps its token. */
function tokenFor(draft: KeyState, waiter: Claim, own: readonly Claim[], { now }: Facts): number {
  const token = Math.max(0, ...own.map((hold) => hold.number));
  const covered = own.some((hold) => covers(hold.mode, waiter.mode));
  if (covered || token === draft.token) return token;
  return (draft.token = nextToken(draft.token, now));
}

/** From here on, an expired hold that this one clashes with cannot say that nobody came between. */
function supersede(draft: KeyState, hold: Claim): void {
  for (const [id, tombstone] of draft.tombstones) {
    if (tombstone.fate !== 'expired' || tombstone.token === hold.number) continue;
    if (clash(tombstone.mode, hold.mode)) draft.tombstones.set(id, { ...tombstone, fate: 'lost' });
  }
}

/** Makes an offer a hold. A timed one leaves its heartbeat and stands on its own expiry. */
export function takeUp(offer: Claim, holds: readonly Claim[], facts: Facts): Claim {
  if (offer.maxHoldMs !== undefined) {
    const cap = capOf([offer, ...(isIntent(offer) ? [] : reentered(holds, offer))], facts);
    const capped = { ...offer, cap: Number.isFinite(cap) ? cap : undefined, maxHoldMs: undefined };
    return takeUp(capped, holds, facts);
  }
  const since = offer.fromStart ? startOf(reentered(holds, offer), facts) : offer.since;
  if (offer.ttlMs === undefined) return { ...offer, stage: 'held', since };
  const pod = offer.session === undefined ? offer.pod : facts.session(offer.session).pod;
  const timed: Claim = { ...offer, stage: 'held', session: undefined, ttlMs: undefined, pod };
  return extend({ ...timed, since, until: facts.now.latest }, offer.ttlMs, holds, facts);
}

function startOf(own: readonly Claim[], { now }: Facts): number {
  const held = own.filter(({ stage }) => stage === 'held');
  return Math.min(now.latest, ...held.map(({ since }) => since));
}

/** Never shortens: the caller may still rely on what it was told before. */
export function extend(hold: Claim, ttlMs: number, holds: readonly Claim[], facts: Facts): Claim {
  const bound = hold.bounded ? firstEnd(reentered(holds, hold)) : Infinity;
  const until = Math.min(facts.now.latest + ttlMs, hold.cap ?? Infinity, bound);
  return until > fixedEnd(hold) ? { ...hold, until } : hold;
}

/** Where the first hold ends or, once it is gone, where the holds that it bounded do. */
function firstEnd(own: readonly Claim[]): number {
  const first = own.filter((hold) => !hold.bounded);
  return Math.max(0, ...(first.length > 0 ? first : own).map(fixedEnd));
}
