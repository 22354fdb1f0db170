// Writes that name only what they change, in place of the key's revision. Others can keep raising
// the revision faster than a distant holder's write travels, but they leave its claim alone.
import { add, all, is, missing, missingOr, remove, set } from '../../clauses.ts';
import { EXPIRES, knownFormat } from '../../format.ts';
import type { Change, Condition, ItemKey, Value, Write } from '../../table.ts';
import { closedUntil } from '../rules/closing.ts';
import { isIntent } from '../rules/conflicts.ts';
import { oldReleases, RELEASES_REMEMBERED } from '../rules/ending.ts';
import {
  CLOSURE_ID,
  fixedEnd,
  holdsOf,
  type Claim,
  type Facts,
  type KeyState,
} from '../rules/state.ts';
import {
  claimAttribute,
  encodeClaim,
  encodeFields,
  numberAttribute,
  tombstoneAttribute,
} from './layout.ts';
import { differences, heldExpiry, MAX_CHANGES, NEVER_S } from './writes.ts';

/** While a key is held exclusively, only its holder's owner changes these. */
const HOLDERS_FIELDS = ['endedAt', 'expiredAt', 'unclean', 'version', 'value', 'writer', 'writers'];

/** Nothing unless the draft would be the same whatever became of the key's other claims. */
export function planOwnWrite(
  key: ItemKey,
  stored: KeyState,
  draft: KeyState,
  facts: Facts,
): Write | undefined {
  const ids = [...new Set([...stored.claims.keys(), ...draft.claims.keys()])];
  const changed = ids.filter((id) => stored.claims.get(id) !== draft.claims.get(id));
  const own = changed.filter((id) => id !== CLOSURE_ID).map((id) => stored.claims.get(id));
  const alone = own.length > 0 && own.every((old) => old && standsAlone(old, draft, facts));
  if (!alone || stored.fence >= facts.now.latest || !onlyReleases(stored, draft)) return undefined;

  const [before, after] = [encodeFields(stored), encodeFields(draft)];
  const fields = Object.keys(after).filter((name) => after[name] !== before[name]);
  const exclusive = own.some((old) => old && holdsAlone(old));
  const mayChange = exclusive ? HOLDERS_FIELDS : draft.endedAt > stored.endedAt ? ['endedAt'] : [];
  if (fields.some((name) => !mayChange.includes(name))) return undefined;
  if (!exclusive && changed.includes(CLOSURE_ID)) return undefined;

  const outdated = oldReleases(stored, RELEASES_REMEMBERED).slice(0, 8);
  const changes: Change[] = [
    ...differences(stored, draft),
    ...outdated.map((id) => remove(tombstoneAttribute(id))),
    ...lasting(stored, draft, facts),
    remove('sole'),
    add('claims', draft.claims.size - stored.claims.size),
    add('revision', 1),
  ];
  const when = all(
    knownFormat,
    is('base', '=', stored.base),
    missingOr('fence', '<', facts.now.latest),
    ...changed.flatMap((id) => {
      const old = stored.claims.get(id);
      return [
        asSeen(claimAttribute(id), old && encodeClaim(old)),
        asSeen(numberAttribute(id), old?.number),
      ];
    }),
    ...(exclusive ? HOLDERS_FIELDS.map((name) => asSeen(name, before[name])) : []),
  );
  return changes.length > MAX_CHANGES ? undefined : { op: 'update', key, when, changes };
}

/** Once this applies, a doubtful write of that time never can. It changes nothing else. */
export function fenceWrite(key: ItemKey, stored: KeyState, doubtAt: number): Write {
  const fence = Math.max(doubtAt, stored.fence);
  return {
    op: 'update',
    key,
    when: all(knownFormat, is('base', '=', stored.base), missingOr('fence', '<=', fence)),
    changes: [set('fence', fence), add('revision', 1)],
  };
}

function asSeen(name: string, value: Value | undefined): Condition {
  return value === undefined ? missing(name) : is(name, '=', value);
}

function holdsAlone({ stage, mode, capacity }: Claim): boolean {
  return stage === 'held' && mode === 'exclusive' && capacity === 1;
}

function standsAlone(old: Claim, draft: KeyState, { definition }: Facts): boolean {
  const claim = draft.claims.get(old.id);
  if (old.stage === 'waiting') return !claim;
  if (isIntent(old)) return true;
  // A pause, a nested hold's bound and an ownership's cap are all reckoned from other claims.
  const paused = definition.minIntervalMs > 0 || old.minIntervalMs !== undefined;
  if (old.stage === 'offered') {
    return !claim || (!paused && !old.bounded && old.maxHoldMs === undefined);
  }
  if (claim) return !old.bounded;
  if (draft.tombstones.get(old.id)?.fate !== 'released') return false;
  return holdsAlone(old) || (!paused && old.number <= (draft.unclean?.afterToken ?? Infinity));
}

/** Whether the only new ends are the clean ones of claims that the write removes. */
function onlyReleases(stored: KeyState, draft: KeyState): boolean {
  return [...stored.tombstones.keys(), ...draft.tombstones.keys()].every((id) => {
    const tombstone = draft.tombstones.get(id);
    if (tombstone === stored.tombstones.get(id)) return true;
    return tombstone?.fate === 'released' && stored.claims.has(id) && !draft.claims.has(id);
  });
}

/** A first value and a new pause, which TTL must not cut short. */
function lasting(stored: KeyState, draft: KeyState, facts: Facts): Change[] {
  const closure = draft.claims.get(CLOSURE_ID);
  const changes: Change[] = [];
  if (closure && !stored.claims.has(CLOSURE_ID)) {
    changes.push(
      set(claimAttribute(CLOSURE_ID), encodeClaim(closure)),
      set(numberAttribute(CLOSURE_ID), closure.number),
      set('careful', true),
    );
  }
  if (draft.version > 0) return [...changes, set('keep', NEVER_S), set(EXPIRES, NEVER_S)];
  if (closedUntil(draft) <= closedUntil(stored)) return changes;
  const lastEnd = Math.max(closedUntil(draft), ...holdsOf(stored).map(fixedEnd));
  return [...changes, set(EXPIRES, heldExpiry(lastEnd, facts))];
}
