// One try of an acquire, with everything about it settled.
import type { LockDefinition } from '../../definitions/types.ts';
import type { AcquireRequest } from '../api.ts';
import type { Terms } from '../keys/claim-operations.ts';
import type { Deadlocks } from './deadlocks.ts';
import type { DriverPool } from '../keys/driver-pool.ts';
import { decodeHold, digest, type HoldName } from './hold-name.ts';
import type { Interruptions } from './interruption.ts';
import { checkRequest, type Step } from '../rules/request.ts';
import type { LockPorts } from '../ports.ts';
import type { Session } from '../sessions/session.ts';
import type { SessionKeeper } from '../sessions/session-keeper.ts';

/** The parts of a sidecar that an acquire works with. */
export interface LockParts {
  readonly ports: LockPorts;
  readonly drivers: DriverPool;
  readonly sessions: SessionKeeper;
  readonly deadlocks: Deadlocks;
  readonly interruptions: Interruptions;
}

export interface Call {
  readonly request: AcquireRequest;
  readonly definition: LockDefinition;
  readonly owner: string;
  readonly id: string;
  /** Tells this try from a repeat of the same request. */
  readonly by: string;
  /** Absent for an attached hold. */
  readonly ttlMs: number | undefined;
  readonly within: HoldName | undefined;
  /** Monotonic. */
  readonly waitUntil: number;
  readonly signal: AbortSignal | undefined;
}

/**
 * `attachedTo` names this sidecar for an attached hold. Such a hold hangs on one sidecar's
 * heartbeat, so its `requestId` repeated at another sidecar makes a nested hold.
 */
export async function prepareCall(
  { ports, interruptions, drivers }: LockParts,
  request: AcquireRequest,
  signal: AbortSignal | undefined,
  attachedTo?: string,
): Promise<Call> {
  const { clock, random } = ports.runtime;
  const { lock, keys, requestId, mode = 'exclusive', permits = 1, group } = request;
  const waitUntil = clock.now() + (request.waitMs ?? 0);
  const definition = await ports.catalog.lock(lock);
  checkRequest(request, definition);
  const within = request.within === undefined ? undefined : decodeHold('within', request.within);
  interruptions.check(signal);
  drivers.checkRoom();

  const named = request.owner ?? within?.owner ?? request.traceId;
  const id =
    requestId === undefined
      ? random.id(16)
      : digest(requestId, lock, keys.toSorted(), named, mode, permits, group, attachedTo);
  const ttlMs = attachedTo === undefined ? Math.ceil(request.ttlMs ?? definition.ttlMs) : undefined;
  const owner = named ?? id;
  return { request, definition, owner, id, by: random.id(8), ttlMs, within, waitUntil, signal };
}

export function termsFor(
  { request, definition, owner, id, by, ttlMs }: Call,
  step: Step,
  context: { pod: string; session: Session | undefined; provisional: boolean },
): Terms {
  const { group } = request;
  return {
    id,
    by,
    owner,
    ttlMs,
    mode: step.mode,
    session: context.session?.id,
    pod: context.session ? undefined : context.pod,
    maxHoldMs: definition.maxHoldMs || undefined,
    priority: request.priority,
    permits: request.permits ?? 1,
    capacity: definition.permits,
    group,
    groupCapacity: group === undefined ? undefined : definition.groupPermits.get(group),
    solo: request.solo || !definition.reentrant,
    bounded: !definition.extendOnReentry,
    provisional: context.provisional,
    batch: request.keys.length > 1,
  };
}
