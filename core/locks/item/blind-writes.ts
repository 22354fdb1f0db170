// The uncontended acquire and release: one write each, with no read before it. When a condition
// fails the store returns the item, and the general path decides from that.
import {
  add,
  all,
  derive,
  is,
  missing,
  missingOr,
  not,
  remove,
  set,
  setIfMissing,
} from '../../clauses.ts';
import { EXPIRES, knownFormat, updateItem } from '../../format.ts';
import type { ItemKey, Write } from '../../table.ts';
import { oldReleases, RELEASES_REMEMBERED } from '../rules/ending.ts';
import { promote } from '../rules/granting.ts';
import { claimAttribute, encodeClaim, numberAttribute, tombstoneAttribute } from './layout.ts';
import {
  draftOf,
  fixedEnd,
  nextToken,
  releaseDate,
  tokenSeed,
  type Claim,
  type KeyState,
  type Facts,
} from '../rules/state.ts';
import { heldExpiry, idleExpiry, soleUntil } from './writes.ts';

/** `lastToken` is the key's as this sidecar last saw it, or 0. */
export function blindAcquire(key: ItemKey, waiter: Claim, lastToken: number, facts: Facts): Write {
  const { now, definition } = facts;
  const onIdleKey = draftOf(undefined, now);
  onIdleKey.claims.set(waiter.id, waiter);
  promote(onIdleKey, facts);
  const hold = onIdleKey.claims.get(waiter.id) ?? waiter;

  const token = nextToken(lastToken, now);
  const sole = soleUntil(hold);
  const conditions = [
    missingOr('claims', '=', 0),
    missingOr('token', '<', token),
    missing('careful'),
    missing('line'),
    missingOr('fence', '<', now.latest),
    missing(tombstoneAttribute(hold.id)),
    not(is('writer', '=', hold.id)),
  ];
  if (definition.minIntervalMs > 0) {
    conditions.push(missingOr('endedAt', '<=', now.earliest - definition.minIntervalMs));
  }
  if (definition.lockDelayMs > 0) {
    conditions.push(missingOr('expiredAt', '<=', now.earliest - definition.lockDelayMs));
  }
  const changes = [
    setIfMissing('base', tokenSeed(now)),
    add('revision', 1),
    set('token', token),
    set(numberAttribute(hold.id), token),
    set(claimAttribute(hold.id), encodeClaim(hold)),
    set('claims', 1),
    sole === undefined ? remove('sole') : set('sole', sole),
    derive(EXPIRES, 'keep', heldExpiry(fixedEnd(hold), facts)),
  ];
  return updateItem(key, changes, ...conditions);
}

/** `seen` is the key as this sidecar last saw it, and only serves to date and drop tombstones. */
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
      set(tombstoneAttribute(id), releaseDate(seen, token, now)),
      ...outdated.filter((old) => old !== id).map((old) => remove(tombstoneAttribute(old))),
      set('endedAt', now.latest),
      derive(EXPIRES, 'keep', idleExpiry(facts)),
    ],
  };
}
