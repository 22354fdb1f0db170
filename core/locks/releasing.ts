// Renewing and releasing the stored claims that a hold names.
import { TallylockError } from '../errors.ts';
import { PATIENCE_MS, retry } from '../retry.ts';
import { sleep } from '../runtime.ts';
import type { ReleaseStatus, Validity } from './api.ts';
import { NOT_HELD, promisedMs } from './checking.ts';
import { isIntent } from './conflicts.ts';
import type { Desks } from './desks.ts';
import type { HoldName } from './hold-name.ts';
import { releaseHold, renewHold } from './hold-operations.ts';
import { send } from './messages.ts';
import { DEFAULT_SESSION_TTL_MS } from './ports.ts';
import { noteAttribute, noteWrite, type Note } from './session-item.ts';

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
  const releases = stakes.map((stake) => {
    const intent = isIntent(stake);
    const written = value === undefined || intent ? undefined : { text: value, writer: member };
    const operation = releaseHold({ id, token: stake.token, then, value: written, intent });
    return desks.at(definition, stake.key).run(operation, needed);
  });
  const statuses = await Promise.all(releases);
  return WORST_FIRST.find((status) => statuses.includes(status)) ?? 'released';
}

/** Whether the note is on the heartbeat. The datagram only brings the next beat forward. */
export async function leaveNote(desks: Desks, session: string, note: Note): Promise<boolean> {
  const { runtime, table, peers } = desks.ports;
  const { applied } = await retry(runtime, () => table.write(noteWrite(session, note)));
  if (applied) send(peers, desks.roster.peer(session), { type: 'noted' });
  return applied;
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
  const { runtime, sessionTtlMs = DEFAULT_SESSION_TTL_MS } = desks.ports;
  const note: Note = { kind: 'end', id: name.member };
  const deadline = runtime.clock.now() + 2 * sessionTtlMs + PATIENCE_MS;
  if (value !== undefined) await releaseClaims(desks, name, { then: 'keep', value });
  let noted = false;
  for (let delayMs = 10; ; delayMs = Math.min(250, 2 * delayMs)) {
    const heartbeat = await retry(runtime, () => desks.roster.read(session));
    if (!heartbeat || (noted && heartbeat[noteAttribute(note)] === undefined)) break;
    if (runtime.clock.now() > deadline) {
      throw new TallylockError('unavailable', 'the sidecar that serves this hold does not answer');
    }
    noted ||= await leaveNote(desks, session, note);
    await sleep(runtime.clock, delayMs);
  }
  return releaseClaims(desks, name, { then: 'keep' });
}
