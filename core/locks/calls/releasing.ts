// Renewing, publishing under and releasing the stored claims that a hold names.
import type { LockDefinition } from '../../definitions/types.ts';
import { TallylockError } from '../../errors.ts';
import { PATIENCE_MS } from '../../retry.ts';
import type { Closing, ReleaseStatus, Validity } from '../api.ts';
import { NOT_HELD, promisedMs } from './checking.ts';
import { isIntent } from '../rules/conflicts.ts';
import type { DriverPool } from '../keys/driver-pool.ts';
import { digest, tokensOf, type HoldName } from './hold-name.ts';
import {
  publishValue,
  releaseHold,
  releaseIntent,
  renewHold,
  type Releasing,
} from '../keys/hold-operations.ts';
import { itemKey } from '../item/layout.ts';
import { notifySession } from './notifying.ts';
import { ancestorsOf } from '../rules/request.ts';
import { DEFAULT_SESSION_TTL_MS } from '../ports.ts';
import type { Notification } from '../sessions/session-item.ts';
import { holdsOf } from '../rules/state.ts';
import { fateOf, overdue } from '../rules/fate.ts';
import { MARK_LENGTH, stored, type Written } from '../rules/values.ts';

const WORST_FIRST: readonly ReleaseStatus[] = ['lost', 'expired'];

export async function renewClaims(
  drivers: DriverPool,
  { lock, id, heldKeys, granted }: HoldName,
  requestedMs: number | undefined,
): Promise<Validity> {
  const definition = await drivers.definitionOfHold(lock);
  const ttlMs = Math.ceil(requestedMs ?? (granted ?? definition).ttlMs);
  const ends = await Promise.all(
    heldKeys.map(({ key, token }) => drivers.at(definition, key).run(renewHold(id, token, ttlMs))),
  );
  const end = Math.min(...ends.map((until) => until ?? 0));
  const validForMs = promisedMs(end, drivers.ports.storeClock.now().latest);
  return validForMs > 0 ? { held: true, validForMs } : NOT_HELD;
}

/** Answers whether the value is stored on every key. */
export async function publishClaims(
  drivers: DriverPool,
  { lock, id, member, heldKeys }: HoldName,
  value: string,
): Promise<boolean> {
  const definition = await drivers.definitionOfHold(lock);
  const onAll = async (keys: HoldName['heldKeys'], written?: Written): Promise<boolean> => {
    const answers = keys.map(({ key, token }) =>
      drivers.at(definition, key).run(publishValue({ id, member, token }, written)),
    );
    return (await Promise.all(answers)).every((held) => held);
  };
  // A hold that lost any of its claims must publish nothing, so look at them all first.
  if (heldKeys.length > 1 && !(await onAll(heldKeys))) return false;
  const keys = heldKeys.filter((heldKey) => !isIntent(heldKey));
  // One hold may publish a value again after another, so the call is the writer.
  return onAll(keys, writtenBy(drivers.ports.runtime.random.id(12), value));
}

/** What a caller gives with its release. */
export interface Wishes {
  readonly value?: string;
  readonly closing?: Closing;
}

export interface ReleaseOptions extends Wishes, Pick<Releasing, 'worked'> {
  readonly then: 'end' | 'keep';
  /** While this holds, a release that failed is tried on behind its caller's back. */
  readonly needed?: () => boolean;
  /** Serves when the Lock's present definition cannot be had. */
  readonly fallback?: LockDefinition;
}

export async function releaseClaims(
  drivers: DriverPool,
  name: HoldName,
  { then, value: text, closing, worked, needed, fallback }: ReleaseOptions,
): Promise<ReleaseStatus> {
  const { lock, id, member, heldKeys } = name;
  const definition = await drivers
    .definitionOfHold(lock)
    .catch((error: unknown) => fallback ?? Promise.reject(error));
  const value = text === undefined ? undefined : writtenBy(member, text, tokensOf(name));
  const releaseAll = (next: Releasing['then'], wished: boolean): Promise<ReleaseStatus[]> =>
    Promise.all(
      heldKeys.map(({ key, token, mode }) => {
        const wishes = wished && !isIntent({ mode }) && { value, closing };
        const operation = releaseHold({ id, member, token, worked, then: next, ...wishes });
        return drivers.at(definition, key).run(operation, next === 'end' ? needed : undefined);
      }),
    );
  // A hold that lost any of its claims must store no value, so look at them all first.
  if (!value || heldKeys.length === 1) return worst(await releaseAll(then, true));
  const found = await releaseAll('look', false).then(worst, (error: unknown) => {
    if (needed && then === 'end') releaseAll(then, false).catch(() => undefined);
    throw error;
  });
  const repeated = heldKeys.some(({ key }) => stored(drivers.at(definition, key).state, value));
  // An earlier try stored the value after its own look, and nothing since then counts against it.
  const before = repeated ? 'released' : found;
  const after = await releaseAll(then, before !== 'lost');
  // An intent that lapsed since then took nothing from the caller, who had already finished.
  return worst([before, ...after.filter((_, at) => !heldKeys[at]?.mode.startsWith('intent'))]);
}

/** A mark can outlast the memory of its hold, whose `requestId` then gets the same id again. */
function writtenBy(writer: string, text: string, tokens = ''): Written {
  return { text, writer, mark: digest(writer, text, tokens).slice(0, MARK_LENGTH) };
}

function worst(statuses: readonly ReleaseStatus[]): ReleaseStatus {
  return WORST_FIRST.find((status) => statuses.includes(status)) ?? 'released';
}

/**
 * Only the sidecar that serves an attached hold may end it, since it alone knows the nested holds
 * that share its claims. So this asks that sidecar, and waits until it has acted or is dead.
 */
export async function releaseElsewhere(
  drivers: DriverPool,
  name: HoldName,
  session: string,
  wishes: Wishes,
): Promise<ReleaseStatus> {
  const status = await releaseClaims(drivers, name, { ...wishes, then: 'keep' });
  // The notification names no token, so it would end the hold of the repeat.
  if (claimedAgain(drivers, name)) return status;
  const { sessionTtlMs = DEFAULT_SESSION_TTL_MS } = drivers.ports;
  const notification: Notification = { kind: 'end', id: name.member };
  const delivery = await notifySession(
    drivers,
    session,
    notification,
    2 * sessionTtlMs + PATIENCE_MS,
  );
  if (delivery === 'unanswered') {
    throw new TallylockError('unavailable', 'the sidecar that serves this hold does not answer');
  }
  if (status !== 'released') return status;
  if (delivery === 'handled') return (await arrivedLate(drivers, name)) ? 'expired' : status;
  // The hold lapsed with its sidecar, but whoever came since came after the caller had finished.
  const after = await releaseClaims(drivers, name, { closing: wishes.closing, then: 'keep' });
  return after === 'released' ? after : 'expired';
}

/** Whether the hold had ended uncleanly by the time that its sidecar heard of the release. */
async function arrivedLate(
  drivers: DriverPool,
  { lock, id, member, heldKeys }: HoldName,
): Promise<boolean> {
  const definition = await drivers.definitionOfHold(lock);
  const fates = await Promise.all(
    heldKeys.map(async ({ key, token }) =>
      fateOf((await drivers.look(definition, key)).state, { id, member, token }),
    ),
  );
  return fates.some((fate) => fate.is === 'unclean' && fate.loss.returned?.includes(member));
}

/** Whether a repeat of the hold's request has taken its place, on the keys as last seen. */
function claimedAgain(drivers: DriverPool, { lock, id, heldKeys }: HoldName): boolean {
  return heldKeys.some(({ key, token }) => {
    const claim = drivers.find(itemKey(lock, key).pk)?.state?.claims.get(id);
    return claim !== undefined && claim.number !== token;
  });
}

/** For callers that keep no `hold`, as in Dapr's API: finds the owner's timed holds by a read. */
export async function releaseOwned(
  drivers: DriverPool,
  definition: LockDefinition,
  key: string,
  owner: string,
): Promise<'released' | 'free' | 'others'> {
  const { state, facts } = await drivers.look(definition, key);
  const live = holdsOf(state).filter((hold) => !isIntent(hold) && !overdue(hold, facts));
  const own = live.find(
    (hold) => hold.owner === owner && hold.solo && !hold.session && !hold.batch,
  );
  if (!own) return live.length > 0 ? 'others' : 'free';

  const { id, number: token } = own;
  const status = await drivers
    .at(definition, key)
    .run(releaseHold({ id, member: id, token, then: 'end' }));
  for (const ancestor of ancestorsOf(key, definition)) {
    await drivers.at(definition, ancestor).run(releaseIntent(id));
  }
  return status === 'released' ? 'released' : 'free';
}
