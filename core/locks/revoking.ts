// Ending ownerships without their holder's `hold`: by force, or by the owner's name.
import type { LockDefinition } from '../definitions.ts';
import { checkText } from '../input.ts';
import type { Item } from '../table.ts';
import type { RevokeRequest, Revoked } from './api.ts';
import { isIntent } from './conflicts.ts';
import type { Desks } from './desks.ts';
import { endCleanly } from './ending.ts';
import { revokeHolds } from './hold-operations.ts';
import { scanClaimed } from './inspecting.ts';
import { decode, namesOf } from './layout.ts';
import { MAX_OWNER_BYTES } from './limits.ts';
import { ancestorsOf, checkKey } from './plan.ts';
import { leaveNote } from './releasing.ts';
import { holdsOf, type Claim } from './state.ts';
import { overdue } from './view.ts';

const MAX_REASON_BYTES = 1024;

export async function revoke(desks: Desks, request: RevokeRequest): Promise<Revoked[]> {
  const { reason } = request;
  if (reason) checkText('reason', reason, MAX_REASON_BYTES);
  if (!('owner' in request)) {
    const { key, token } = request;
    const definition = await desks.ports.catalog.lock(request.lock);
    checkKey('key', key, definition);
    const matches = (hold: Claim): boolean => hold.number === token && !isIntent(hold);
    return revokeAt(desks, definition, key, matches, reason);
  }

  checkText('owner', request.owner, MAX_OWNER_BYTES);
  const matches = (hold: Claim): boolean => hold.owner === request.owner && !isIntent(hold);
  const revoked: Revoked[] = [];
  let after: Item | undefined;
  do {
    const page = await scanClaimed(desks, request.lock, after);
    for (const item of page.items.filter((each) => holdsOf(decode(each)).some(matches))) {
      const { lock, key } = namesOf(String(item.pk));
      const definition = await desks.definitionOfHold(lock);
      revoked.push(...(await revokeAt(desks, definition, key, matches, reason, true)));
    }
    after = page.next;
  } while (after);
  return revoked;
}

/** With `wholly`, the other keys of each hold are being revoked too. */
async function revokeAt(
  desks: Desks,
  definition: LockDefinition,
  key: string,
  matches: (hold: Claim) => boolean,
  reason: string | undefined,
  wholly = false,
): Promise<Revoked[]> {
  const { log } = desks.ports.runtime;
  const holds = await desks.at(definition, key).run(revokeHolds(matches));
  const lock = definition.name;
  const byToken = new Map(
    holds.map(({ owner, number: token }) => [token, { lock, key, owner, token }]),
  );
  for (const revoked of byToken.values()) log.warn({ ...revoked, reason }, 'ownership revoked');

  for (const { id, session } of holds) {
    if (session !== undefined) await leaveNote(desks, session, { kind: 'look', id });
  }
  // The intents of a batch still protect its other keys.
  const ids = new Set(holds.filter(({ batch }) => wholly || !batch).map(({ id }) => id));
  for (const ancestor of ids.size > 0 ? ancestorsIn(definition, key) : []) {
    await desks
      .at(definition, ancestor)
      .run(revokeHolds((hold) => ids.has(hold.id) && isIntent(hold)));
  }
  return [...byToken.values()];
}

function ancestorsIn(definition: LockDefinition, key: string): string[] {
  return definition.hierarchical ? ancestorsOf(key) : [];
}

export async function releaseOwned(
  desks: Desks,
  definition: LockDefinition,
  key: string,
  owner: string,
): Promise<'released' | 'free' | 'others'> {
  // Kept across applications: after a lost reply, the claims are gone by this call's own write.
  const ids = new Set<string>();
  const outcome = await desks.at(definition, key).run({
    apply(draft, moment) {
      const live = holdsOf(draft).filter((hold) => !isIntent(hold) && !overdue(hold, moment));
      const own = live.filter(
        (hold) => hold.owner === owner && hold.solo && !hold.session && !hold.batch,
      );
      for (const hold of own) {
        ids.add(hold.id);
        endCleanly(draft, hold, moment);
      }
      if ([...ids].some((id) => (draft.tombstones.get(id)?.fate ?? 'released') === 'released')) {
        return 'released';
      }
      return live.length > 0 ? 'others' : 'free';
    },
  });
  for (const ancestor of ids.size > 0 ? ancestorsIn(definition, key) : []) {
    await desks.at(definition, ancestor).run({
      apply(draft, moment) {
        for (const hold of holdsOf(draft)) if (ids.has(hold.id)) endCleanly(draft, hold, moment);
      },
    });
  }
  return outcome;
}
