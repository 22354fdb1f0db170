// Writes that name only what they change, in place of the key's revision. Others can
// keep raising the revision faster than a distant holder's write travels, but not its claim.
import { add, all, is, missingOr, remove, set } from '../../clauses.ts';
import { knownFormat } from '../../format.ts';
import type { Change, Condition, ItemKey, Write } from '../../table.ts';
import { isIntent } from '../rules/conflicts.ts';
import { oldReleases, RELEASES_REMEMBERED } from '../rules/ending.ts';
import type { Claim, Facts, KeyState } from '../rules/state.ts';
import {
  claimAttribute,
  encodeClaim,
  encodeFields,
  numberAttribute,
  tombstoneAttribute,
} from './layout.ts';
import { differences, MAX_CHANGES } from './writes.ts';

/** Nothing unless the draft would be the same whatever became of the key's other claims. */
export function planOwnWrite(
  key: ItemKey,
  stored: KeyState,
  draft: KeyState,
  facts: Facts,
): Write | undefined {
  const changed = [...stored.claims.values()].filter((old) => draft.claims.get(old.id) !== old);
  const gone = changed.filter(({ id }) => !draft.claims.has(id));
  const alone =
    changed.length > 0 &&
    draft.claims.size === stored.claims.size - gone.length &&
    changed.every((old) => standsAlone(old, draft, facts)) &&
    sameElsewhere(stored, draft, gone);
  if (!alone || stored.fence >= facts.now.latest) return undefined;

  const outdated = oldReleases(stored, RELEASES_REMEMBERED).slice(0, 8);
  const changes: Change[] = [
    ...differences(stored, draft),
    ...outdated.map((id) => remove(tombstoneAttribute(id))),
    remove('sole'),
    add('claims', -gone.length),
    add('revision', 1),
  ];
  const conditions: Condition[] = [
    knownFormat,
    is('base', '=', stored.base),
    missingOr('fence', '<', facts.now.latest),
    ...changed.flatMap((old) => [
      is(claimAttribute(old.id), '=', encodeClaim(old)),
      is(numberAttribute(old.id), '=', old.number),
    ]),
  ];
  if (changes.length > MAX_CHANGES) return undefined;
  return { op: 'update', key, when: all(...conditions), changes };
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

function standsAlone(old: Claim, draft: KeyState, { definition }: Facts): boolean {
  const claim = draft.claims.get(old.id);
  if (isIntent(old)) return claim !== undefined || old.stage !== 'held' || !lost(old, draft);
  // A pause, a nested hold's bound and an ownership's cap are all reckoned from other claims.
  const paused = definition.minIntervalMs > 0 || old.minIntervalMs !== undefined;
  if (old.stage !== 'held') {
    return !claim || (!paused && !old.bounded && old.maxHoldMs === undefined);
  }
  if (claim) return !old.bounded;
  const released = draft.tombstones.get(old.id)?.fate === 'released';
  return released && !paused && (!draft.unclean || old.number <= draft.unclean.afterToken);
}

function lost({ id }: Claim, { tombstones }: KeyState): boolean {
  return (tombstones.get(id)?.fate ?? 'released') !== 'released';
}

/** Apart from the record that those claims were released. */
function sameElsewhere(stored: KeyState, draft: KeyState, gone: readonly Claim[]): boolean {
  const before = encodeFields(stored);
  const after = Object.entries(encodeFields({ ...draft, endedAt: stored.endedAt }));
  const ids = new Set(gone.map(({ id }) => id));
  const names = [...stored.tombstones.keys(), ...draft.tombstones.keys()];
  return (
    after.every(([name, value]) => value === before[name]) &&
    draft.endedAt >= stored.endedAt &&
    names.every((id) => ids.has(id) || draft.tombstones.get(id) === stored.tombstones.get(id))
  );
}
