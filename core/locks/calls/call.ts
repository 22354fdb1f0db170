// One try of an acquire, with everything about it settled.
import type { LockDefinition } from '../../definitions/types.ts';
import type { AcquireRequest } from '../api.ts';
import type { Terms } from '../keys/claim-operations.ts';
import type { Deadlocks } from './deadlocks.ts';
import type { DriverPool } from '../keys/driver-pool.ts';
import { decodeHold, digest, readHold, type HoldName } from './hold-name.ts';
import type { Interruptions } from './interruption.ts';
import { checkRequest, type Step } from '../rules/request.ts';
import type { Outer } from '../rules/fate.ts';
import { REQUEST_ID_LENGTH, requestOf } from '../rules/state.ts';
import type { LinePool } from '../line/line-pool.ts';
import type { LockPorts } from '../ports.ts';
import type { Session } from '../sessions/session.ts';
import type { SessionKeeper } from '../sessions/session-keeper.ts';

/** The parts of a sidecar that an acquire works with. */
export interface LockParts {
  readonly ports: LockPorts;
  readonly drivers: DriverPool;
  readonly lines: LinePool;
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
  readonly enclosing: HoldName | undefined;
  /** Monotonic. */
  readonly waitUntil: number;
  readonly signal: AbortSignal | undefined;
}

/**
 * `attachedTo` names this sidecar for an attached hold. Such a hold hangs on one sidecar's
 * heartbeat, so its `requestId` repeated at another sidecar makes a second claim of one ownership.
 */
export async function prepareCall(
  { ports, drivers }: LockParts,
  request: AcquireRequest,
  signal: AbortSignal | undefined,
  attachedTo?: string,
): Promise<Call> {
  const { clock, random } = ports.runtime;
  const { lock, requestId } = request;
  const waitUntil = clock.now() + (request.waitMs ?? 0);
  const definition = await ports.catalog.lock(lock);
  checkRequest(request, definition);
  const within = request.within === undefined ? undefined : decodeHold('within', request.within);
  drivers.checkRoom();

  const passedOn = request.enclosing === undefined ? undefined : readHold(request.enclosing);
  const named =
    request.owner ?? within?.owner ?? request.callerOwner ?? passedOn?.owner ?? request.traceId;
  const id = requestId === undefined ? random.id(16) : repeatableId(request, named, attachedTo);
  const ttlMs = attachedTo === undefined ? Math.ceil(request.ttlMs ?? definition.ttlMs) : undefined;
  const owner = named ?? (attachedTo !== undefined && requestId !== undefined ? requestOf(id) : id);
  const by = random.id(8);
  const enclosing = passedOn?.owner === owner ? passedOn : undefined;
  return { request, definition, owner, id, by, ttlMs, within, enclosing, waitUntil, signal };
}

function repeatableId(request: AcquireRequest, owner?: string, attachedTo?: string): string {
  const { lock, keys, requestId, mode = 'exclusive', permits = 1, group, solo } = request;
  const parts = [requestId, lock, keys.toSorted(), owner, mode, permits, group, solo || undefined];
  if (attachedTo === undefined) return digest(...parts);
  const ofRequest = requestOf(digest(...parts, 'attached'));
  return ofRequest + digest(attachedTo).slice(REQUEST_ID_LENGTH);
}

/** The holds that the call runs under. */
export function outerHolds({ within, enclosing }: Call): { name: HoldName; enclosing: boolean }[] {
  return [
    ...(within ? [{ name: within, enclosing: false }] : []),
    ...(enclosing ? [{ name: enclosing, enclosing: true }] : []),
  ];
}

/** Those of them that are on this key of the call's own Lock. */
export function outerHoldsOn(call: Call, key: string): Outer[] {
  return outerHolds(call).flatMap(({ name: { lock, id, member, heldKeys }, enclosing }) => {
    const held = lock === call.definition.name && heldKeys.find((each) => each.key === key);
    return held ? [{ id, member, token: held.token, enclosing }] : [];
  });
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
    maxHoldMs: (!request.uncapped && definition.maxHoldMs) || undefined,
    priority: request.priority,
    permits: request.permits ?? 1,
    capacity: definition.permits,
    group,
    groupCapacity: group === undefined ? undefined : definition.groupPermits.get(group),
    solo: request.solo || !definition.reentrant,
    bounded: !definition.extendOnReentry,
    provisional: context.provisional,
    batch: request.keys.length > 1,
    minIntervalMs: definition.minIntervalMs || undefined,
    fromStart: (definition.minIntervalMs > 0 && definition.intervalFrom === 'Start') || undefined,
    lockDelayMs: definition.lockDelayMs || undefined,
  };
}
