// Core's lock outcomes as the fields of proto messages.
import type { MessageInitShape } from '@bufbuild/protobuf';
import type * as core from '../../core/locks/api.ts';
import { toDuration, type DurationFields } from '../../proto/duration.ts';
import * as proto from '../../proto/gen/tallylock/v1/lock_pb.ts';

const MODES: Record<core.ClaimMode, proto.LockMode> = {
  exclusive: proto.LockMode.EXCLUSIVE,
  shared: proto.LockMode.SHARED,
  'intent-exclusive': proto.LockMode.INTENT_EXCLUSIVE,
  'intent-shared': proto.LockMode.INTENT_SHARED,
};

export const END_REASONS: Record<core.EndReason, proto.EndReason> = {
  released: proto.EndReason.RELEASED,
  expired: proto.EndReason.EXPIRED,
  'max-hold': proto.EndReason.MAX_HOLD,
  revoked: proto.EndReason.REVOKED,
  shutdown: proto.EndReason.SHUTDOWN,
  disconnected: proto.EndReason.EXPIRED,
};

export const RELEASE_STATUSES: Record<core.ReleaseStatus, proto.ReleaseStatus> = {
  released: proto.ReleaseStatus.RELEASED,
  expired: proto.ReleaseStatus.EXPIRED,
  lost: proto.ReleaseStatus.LOST,
};

/** What `AcquireResponse` and the first `HoldResponse` have in common. */
type OutcomeFields = Omit<
  MessageInitShape<typeof proto.AcquireResponseSchema>,
  '$typeName' | '$unknown'
>;

/** Whole milliseconds, rounded down so that a validity is never overstated. */
export function span(ms: number): DurationFields {
  return toDuration(Math.max(0, Math.floor(ms)));
}

export function outcomeFields(outcome: core.AcquireOutcome, elapsedMs: number): OutcomeFields {
  const elapsed = span(elapsedMs);
  const { GRANTED, BUSY, TOO_SOON, DEADLOCK, LOST } = proto.AcquireStatus;
  switch (outcome.status) {
    case 'granted': {
      const { hold, owner, validForMs, grants } = outcome;
      const validFor = span(validForMs);
      return { status: GRANTED, elapsed, hold, owner, validFor, grants: grants.map(grantFields) };
    }
    case 'busy': {
      const holders = outcome.holders.map(holderFields);
      return { status: BUSY, elapsed, key: outcome.key, holders };
    }
    case 'too-soon': {
      const retryAfter = span(Math.ceil(outcome.retryAfterMs));
      return { status: TOO_SOON, elapsed, key: outcome.key, retryAfter };
    }
    case 'deadlock':
      return { status: DEADLOCK, elapsed, key: outcome.key, cycle: [...outcome.cycle] };
    case 'lost':
      return { status: LOST, elapsed };
  }
}

export function stateFields(view: core.KeyView): MessageInitShape<typeof proto.KeyStateSchema> {
  return {
    lock: view.lock,
    key: view.key,
    holders: view.holders.map(holderFields),
    waiters: view.waiters.map(waiterFields),
    version: BigInt(view.version),
    value: view.value,
    unclean: view.unclean && uncleanFields(view.unclean),
    closedFor: span(Math.ceil(view.closedForMs)),
  };
}

function grantFields(grant: core.Grant): MessageInitShape<typeof proto.GrantSchema> {
  return {
    key: grant.key,
    fencingToken: BigInt(grant.token),
    depth: BigInt(grant.depth),
    mode: MODES[grant.mode],
    version: BigInt(grant.version),
    value: grant.value,
    unclean: grant.unclean && uncleanFields(grant.unclean),
  };
}

function holderFields(holder: core.Holder): MessageInitShape<typeof proto.HolderSchema> {
  return {
    owner: holder.owner,
    fencingToken: BigInt(holder.token),
    mode: MODES[holder.mode],
    depth: BigInt(holder.depth),
    permits: BigInt(holder.permits),
    group: holder.group,
    pods: [...holder.pods],
    attached: holder.attached,
    age: span(holder.ageMs),
    validFor: span(holder.validForMs),
    expired: holder.expired,
  };
}

function waiterFields(waiter: core.Waiter): MessageInitShape<typeof proto.WaiterSchema> {
  return {
    owner: waiter.owner,
    mode: MODES[waiter.mode],
    permits: BigInt(waiter.permits),
    group: waiter.group,
    priority: waiter.priority,
    pod: waiter.pod,
    age: span(waiter.ageMs),
  };
}

function uncleanFields(unclean: core.Unclean): MessageInitShape<typeof proto.UncleanEndSchema> {
  const { reason, owner, token } = unclean;
  return { reason: END_REASONS[reason], owner, fencingToken: BigInt(token) };
}
