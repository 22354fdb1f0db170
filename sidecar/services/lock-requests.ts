// Proto requests as core's. In proto3 an empty string means that the field was not given.
import { invalid } from '../../core/input.ts';
import type * as core from '../../core/locks/api.ts';
import { toMs } from '../../proto/duration.ts';
import * as proto from '../../proto/gen/tallylock/v1/lock_pb.ts';
import type { CallerHeaders } from '../dispatch/headers.ts';

export function acquireRequest(
  request: proto.AcquireRequest | proto.HoldRequest,
  caller: CallerHeaders,
): core.AcquireRequest {
  return {
    lock: request.lock,
    keys: request.keys,
    owner: request.owner || undefined,
    callerOwner: caller.owner,
    traceId: caller.traceId,
    ttlMs: toMs(request.ttl),
    waitMs: toMs(request.wait),
    mode: modeOf(request.mode),
    requestId: request.requestId || undefined,
    within: request.within || undefined,
    enclosing: request.enclosing || caller.hold,
    permits: request.permits === undefined ? undefined : Number(request.permits),
    group: request.group || undefined,
    priority: request.priority,
    solo: request.reentrant === false,
    explicitRelease: 'explicitRelease' in request && request.explicitRelease,
  };
}

export function checkRequest(request: proto.CheckRequest): core.CheckRequest {
  const { hold, lock, key, fencingToken } = request;
  const minValidForMs = toMs(request.minValidFor);
  if (hold && !lock && !key && !fencingToken) return { hold, minValidForMs };
  if (!hold && fencingToken) return { lock, key, token: Number(fencingToken), minValidForMs };
  throw invalid('give either hold, or lock, key and fencingToken');
}

export function revokeRequest(request: proto.RevokeRequest): core.RevokeRequest {
  const { lock, key, fencingToken, owner } = request;
  const reason = request.reason || undefined;
  // Overlooking a key given with an owner would revoke far more than was meant.
  if (owner && !key && !fencingToken) return { owner, lock: lock || undefined, reason };
  if (!owner && fencingToken) return { lock, key, token: Number(fencingToken), reason };
  throw invalid('give either lock, key and fencingToken, or owner with or without lock');
}

function modeOf(mode: proto.LockMode): core.Mode {
  if (mode === proto.LockMode.SHARED) return 'shared';
  if (mode === proto.LockMode.EXCLUSIVE || mode === proto.LockMode.UNSPECIFIED) return 'exclusive';
  throw invalid('mode must be LOCK_MODE_EXCLUSIVE or LOCK_MODE_SHARED');
}
