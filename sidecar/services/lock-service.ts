import type { HoldEvent, Validity } from '../../core/locks/api.ts';
import { toMs, type DurationFields } from '../../proto/duration.ts';
import type { HoldRequest, LockService } from '../../proto/gen/tallylock/v1/lock_pb.ts';
import { guardItem } from './guard.ts';
import type { Call, Handlers, Response } from '../dispatch/handlers.ts';
import {
  END_REASONS,
  outcomeFields,
  RELEASE_STATUSES,
  span,
  stateFields,
} from './lock-messages.ts';
import { acquireRequest, checkRequest, revokeRequest } from './lock-requests.ts';
import type { LockCalls } from './measured-locks.ts';

type HoldMessage = Response<typeof LockService.method.hold>;

export function lockService(locks: LockCalls, locksTable: string): Handlers<typeof LockService> {
  return {
    async acquire(request, call) {
      const outcome = await locks.acquire(acquireRequest(request, call.caller), call.signal);
      return outcomeFields(outcome, call.elapsedMs());
    },

    hold: (request, call, send) => streamHold(locks, request, call, send),

    renew: async ({ hold, ttl }) => validityFields(await locks.renew(hold, toMs(ttl))),

    async release({ hold, value, closedFor, unused }) {
      const closing = { closedForMs: toMs(closedFor), unused };
      return { status: RELEASE_STATUSES[await locks.release(hold, value, closing)] };
    },

    publish: async ({ hold, value }) => ({ held: await locks.publish(hold, value) }),

    reopen: async ({ lock, key }) => ({ reopened: await locks.reopen(lock, key) }),

    check: async (request) => validityFields(await locks.check(checkRequest(request))),

    guard: async ({ hold }) => ({
      transactItems: locks.guard(hold).map((check) => guardItem(locksTable, check)),
    }),

    inspect: async ({ lock, key }) => ({ state: stateFields(await locks.inspect(lock, key)) }),

    watch: ({ lock, key }, { signal }, send) =>
      locks.watch(lock, key, signal, (view) => send({ state: stateFields(view) })),

    async list({ lock, pageToken, includeClosed, includeUnclean }) {
      const page = await locks.list({
        lock: lock || undefined,
        pageToken: pageToken || undefined,
        includeClosed,
        includeUnclean,
      });
      return { keys: page.keys.map(stateFields), nextPageToken: page.nextPageToken };
    },

    async revoke(request) {
      const revoked = await locks.revoke(revokeRequest(request));
      return {
        revoked: revoked.map(({ token, ...names }) => ({ ...names, fencingToken: BigInt(token) })),
      };
    },
  };
}

/** No closure here names the request, which would then stay in memory as long as the hold. */
function streamHold(
  locks: LockCalls,
  request: HoldRequest,
  call: Call,
  send: (message: HoldMessage) => void,
): Promise<void> {
  let end: () => void;
  const ended = new Promise<void>((resolve) => (end = resolve));
  // Core may speak between its grant and our hearing of it. That news waits for the grant.
  let early: HoldMessage[] | undefined = [];
  const forward = (message: HoldMessage): void => {
    send(message);
    if (message.ended) end();
  };
  const listener = (event: HoldEvent): void => {
    const message = eventFields(event, call.elapsedMs());
    if (early) early.push(message);
    else forward(message);
  };
  return locks.hold(acquireRequest(request, call.caller), call.signal, listener).then((outcome) => {
    send(outcomeFields(outcome, call.elapsedMs()));
    if (outcome.status !== 'granted' || call.signal.aborted) return undefined;
    call.signal.addEventListener('abort', () => end());
    early?.forEach(forward);
    early = undefined;
    return ended;
  });
}

function eventFields(event: HoldEvent, elapsedMs: number): HoldMessage {
  const elapsed = span(elapsedMs);
  return event.type === 'valid'
    ? { elapsed, validFor: span(event.validForMs) }
    : { elapsed, ended: END_REASONS[event.reason] };
}

function validityFields({ held, validForMs }: Validity): {
  held: boolean;
  validFor: DurationFields;
} {
  return { held, validFor: span(validForMs) };
}
