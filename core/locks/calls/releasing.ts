// Renewing and releasing the stored claims that a hold names.
import type { LockDefinition } from '../../definitions/types.ts';
import { TallylockError } from '../../errors.ts';
import { PATIENCE_MS } from '../../retry.ts';
import type { ReleaseStatus, Validity } from '../api.ts';
import { NOT_HELD, promisedMs } from './checking.ts';
import { isIntent } from '../rules/conflicts.ts';
import type { Desks } from '../keys/desks.ts';
import type { HoldName } from './hold-name.ts';
import { carries, releaseHold, releaseIntent, renewHold } from '../keys/hold-operations.ts';
import { deliverNote } from './notes.ts';
import { ancestorsOf } from '../rules/plan.ts';
import { DEFAULT_SESSION_TTL_MS } from '../ports.ts';
import type { Note } from '../sessions/session-item.ts';
import { holdsOf } from '../rules/state.ts';
import { overdue } from '../rules/view.ts';

const WORST_FIRST: readonly ReleaseStatus[] = ['lost', 'expired'];

export async function renewClaims(
  desks: Desks,
  { lock, id, stakes }: HoldName,
  requestedMs: number | undefined,
): Promise<Validity> {
  const definition = await desks.definitionOfHold(lock);
  const ttlMs = Math.ceil(requestedMs ?? definition.ttlMs);
  const ends = await Promise.all(
    stakes.map(({ key, token }) => desks.at(definition, key).run(renewHold(id, token, ttlMs))),
  );
  const end = Math.min(...ends.map((until) => until ?? 0));
  const validForMs = promisedMs(end, desks.ports.storeClock.now().latest);
  return validForMs > 0 ? { held: true, validForMs } : NOT_HELD;
}

export interface ReleaseOptions {
  readonly then: 'end' | 'keep';
  readonly value?: string;
  /** While this holds, a release that failed is tried on behind its caller's back. */
  readonly needed?: () => boolean;
}

export async function releaseClaims(
  desks: Desks,
  { lock, id, member, stakes }: HoldName,
  { then, value, needed }: ReleaseOptions,
): Promise<ReleaseStatus> {
  const definition = await desks.definitionOfHold(lock);
  const releaseAll = (next: ReleaseOptions['then'], text?: string): Promise<ReleaseStatus[]> =>
    Promise.all(
      stakes.map((stake) => {
        const intent = isIntent(stake);
        const { token } = stake;
        const operation = releaseHold({
          id,
          member,
          token,
          then: next,
          value: intent ? undefined : text,
          intent,
        });
        return desks.at(definition, stake.key).run(operation, next === 'end' ? needed : undefined);
      }),
    );
  if (value === undefined || stakes.length === 1) return worst(await releaseAll(then, value));

  // A hold that lost any of its claims must publish nothing, so look at them all first.
  const found = await releaseAll('keep').then(worst, (error: unknown) => {
    if (needed && then === 'end') releaseAll(then).catch(() => undefined);
    throw error;
  });
  const repeated = stakes.some(({ key }) =>
    carries(desks.at(definition, key).state, value, member),
  );
  const before = found === 'lost' && repeated ? 'expired' : found;
  const after = await releaseAll(then, before === 'lost' ? undefined : value);
  // An intent that lapsed since then took nothing from the caller, who had already finished.
  return worst([before, ...after.filter((_, at) => !stakes[at]?.mode.startsWith('intent'))]);
}

function worst(statuses: readonly ReleaseStatus[]): ReleaseStatus {
  return WORST_FIRST.find((status) => statuses.includes(status)) ?? 'released';
}

/**
 * Only the sidecar that serves an attached hold may end it, since it alone knows the nested holds
 * that share its claims. So this asks that sidecar, and waits until it has acted or is dead.
 */
export async function releaseElsewhere(
  desks: Desks,
  name: HoldName,
  session: string,
  value: string | undefined,
): Promise<ReleaseStatus> {
  const status = await releaseClaims(desks, name, { then: 'keep', value });
  const { sessionTtlMs = DEFAULT_SESSION_TTL_MS } = desks.ports;
  const note: Note = { kind: 'end', id: name.member };
  const delivery = await deliverNote(desks, session, note, 2 * sessionTtlMs + PATIENCE_MS);
  if (delivery === 'unanswered') {
    throw new TallylockError('unavailable', 'the sidecar that serves this hold does not answer');
  }
  if (delivery === 'handled' || status !== 'released') return status;
  // The hold lapsed with its sidecar, but whoever came since came after the caller had finished.
  const after = await releaseClaims(desks, name, { then: 'keep' });
  return after === 'released' ? after : 'expired';
}

/** For callers that keep no `hold`, as in Dapr's API: finds the owner's timed holds by a read. */
export async function releaseOwned(
  desks: Desks,
  definition: LockDefinition,
  key: string,
  owner: string,
): Promise<'released' | 'free' | 'others'> {
  const { state, moment } = await desks.look(definition, key);
  const live = holdsOf(state).filter((hold) => !isIntent(hold) && !overdue(hold, moment));
  const own = live.find(
    (hold) => hold.owner === owner && hold.solo && !hold.session && !hold.batch,
  );
  if (!own) return live.length > 0 ? 'others' : 'free';

  const { id, number: token } = own;
  const status = await desks.at(definition, key).run(releaseHold({ id, token, then: 'end' }));
  for (const ancestor of ancestorsOf(key, definition)) {
    await desks.at(definition, ancestor).run(releaseIntent(id));
  }
  return status === 'released' ? 'released' : 'free';
}
