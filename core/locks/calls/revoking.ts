// Ending ownerships by force, and telling their holders.
import type { LockDefinition } from '../../definitions/types.ts';
import { checkText } from '../../input.ts';
import type { Item } from '../../table.ts';
import type { RevokeRequest, Revoked } from '../api.ts';
import type { LockParts } from './call.ts';
import { isIntent } from '../rules/conflicts.ts';
import type { DriverPool } from '../keys/driver-pool.ts';
import { revokeHolds } from '../keys/hold-operations.ts';
import { isClaimed, scanKeys } from './inspecting.ts';
import { decode, namesOf } from '../item/layout.ts';
import { MAX_OWNER_BYTES } from '../limits.ts';
import { notifySession } from './notifying.ts';
import { ancestorsOf, checkKey } from '../rules/request.ts';
import { DEFAULT_SESSION_TTL_MS } from '../ports.ts';
import { holdsOf, type Claim } from '../rules/state.ts';

const MAX_REASON_BYTES = 1024;

interface Target {
  readonly definition: LockDefinition;
  readonly key: string;
}

/** Answers once the holders' sidecars know, or have had a heartbeat's time to find out. */
export async function revoke(parts: LockParts, request: RevokeRequest): Promise<Revoked[]> {
  const { drivers, ports } = parts;
  const { reason } = request;
  if (reason) checkText('reason', reason, MAX_REASON_BYTES);
  const byOwner = 'owner' in request;
  const matches = (hold: Claim): boolean =>
    !isIntent(hold) && (byOwner ? hold.owner === request.owner : hold.number === request.token);

  const revoked = new Map<string, Revoked>();
  const telling: Promise<void>[] = [];
  for await (const { definition, key } of targetsOf(drivers, request, matches)) {
    const holds = await drivers.at(definition, key).run(revokeHolds(matches));
    for (const hold of holds) {
      const entry = { lock: definition.name, key, owner: hold.owner, token: hold.number };
      const name = JSON.stringify(entry);
      if (!revoked.has(name)) ports.runtime.log.warn({ ...entry, reason }, 'ownership revoked');
      revoked.set(name, entry);
      telling.push(tell(parts, hold));
    }
    // The intents of a batch still protect its other keys, unless those go too.
    const ids = new Set(holds.filter(({ batch }) => byOwner || !batch).map(({ id }) => id));
    for (const ancestor of ids.size > 0 ? ancestorsOf(key, definition) : []) {
      const intents = revokeHolds((hold) => ids.has(hold.id) && isIntent(hold));
      await drivers.at(definition, ancestor).run(intents);
    }
  }
  await Promise.all(telling);
  return [...revoked.values()];
}

async function* targetsOf(
  drivers: DriverPool,
  request: RevokeRequest,
  matches: (hold: Claim) => boolean,
): AsyncGenerator<Target> {
  if (!('owner' in request)) {
    const definition = await drivers.ports.catalog.lock(request.lock);
    checkKey('key', request.key, definition);
    yield { definition, key: request.key };
    return;
  }
  checkText('owner', request.owner, MAX_OWNER_BYTES);
  let after: Item | undefined;
  do {
    const page = await scanKeys(drivers, request.lock, after);
    const claimed = page.items.filter(isClaimed);
    for (const item of claimed.filter((each) => holdsOf(decode(each)).some(matches))) {
      const { lock, key } = namesOf(String(item.pk));
      yield { definition: await drivers.definitionOfHold(lock), key };
    }
    after = page.next;
  } while (after);
}

async function tell(
  { drivers, sessions, ports }: LockParts,
  { id, session }: Claim,
): Promise<void> {
  if (session === undefined) return;
  const { sessionTtlMs = DEFAULT_SESSION_TTL_MS } = ports;
  const own = sessions.current?.id === session ? sessions.current : undefined;
  const notification = { kind: 'look', id } as const;
  try {
    await (own
      ? own.handle(notification)
      : notifySession(drivers, session, notification, sessionTtlMs / 2));
  } catch (error) {
    ports.runtime.log.warn({ err: error }, 'could not tell a revoked holder; it will find out');
  }
}
