// The uncontended acquire and release: one write each, with no read before it. When a condition
// fails the store returns the item, and the general path decides from that.
import {
  add,
  all,
  derive,
  is,
  missing,
  missingOr,
  remove,
  set,
  setIfMissing,
} from '../../clauses.ts';
import { EXPIRES, FORMAT, knownFormat } from '../../format.ts';
import type { ItemKey, Write } from '../../table.ts';
import { oldReleases, RELEASES_REMEMBERED } from '../rules/ending.ts';
import { promote } from '../rules/granting.ts';
import { claimAttribute, encodeClaim, numberAttribute, tombstoneAttribute } from './layout.ts';
import {
  draftOf,
  fixedEnd,
  tokenSeed,
  type Claim,
  type KeyState,
  type Facts,
} from '../rules/state.ts';
import { heldExpiry, idleExpiry, soleUntil } from './writes.ts';

export function blindAcquire(key: ItemKey, waiter: Claim, facts: Facts): Write {
  const { now, definition } = facts;
  const onIdleKey = draftOf(undefined, now);
  onIdleKey.claims.set(waiter.id, waiter);
  promote(onIdleKey, facts);
  const hold = onIdleKey.claims.get(waiter.id) ?? waiter;

  const conditions = [
    knownFormat,
    missingOr('claims', '=', 0),
    missing('careful'),
    missingOr('fence', '<', now.latest),
    missing(tombstoneAttribute(hold.id)),
  ];
  if (definition.minIntervalMs > 0) {
    conditions.push(missingOr('endedAt', '<=', now.earliest - definition.minIntervalMs));
  }
  const seed = tokenSeed(now);
  return {
    op: 'update',
    key,
    when: all(...conditions),
    changes: [
      set('v', FORMAT),
      setIfMissing('base', seed),
      add('revision', 1),
      derive('token', 'token', seed, 1),
      derive(numberAttribute(hold.id), 'token', seed, 1),
      set(claimAttribute(hold.id), encodeClaim(hold)),
      set('claims', 1),
      hold.stage === 'held' ? set('sole', soleUntil(hold)) : remove('sole'),
      derive(EXPIRES, 'keep', heldExpiry(fixedEnd(hold), facts)),
    ],
  };
}

/** `seen` is the key as this sidecar last saw it, and only says which tombstones to drop. */
export function blindRelease(
  key: ItemKey,
  id: string,
  token: number,
  seen: KeyState | undefined,
  facts: Facts,
): Write {
  const { now } = facts;
  const outdated = seen ? oldReleases(seen, RELEASES_REMEMBERED - 1).slice(0, 8) : [];
  return {
    op: 'update',
    key,
    when: all(knownFormat, is(numberAttribute(id), '=', token), is('sole', '>=', now.earliest)),
    changes: [
      add('revision', 1),
      add('claims', -1),
      remove(claimAttribute(id)),
      remove(numberAttribute(id)),
      remove('sole'),
      set(tombstoneAttribute(id), now.latest),
      ...outdated.filter((old) => old !== id).map((old) => remove(tombstoneAttribute(old))),
      set('endedAt', now.latest),
      derive(EXPIRES, 'keep', idleExpiry(facts)),
    ],
  };
}
