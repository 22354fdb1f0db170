// What timed and attached holds share on the way in: waiting, retries and refusals.
import { randomUUID } from 'node:crypto';
import type { Tracer } from '@opentelemetry/api';
import { toDuration, toMs } from '../../proto/duration.ts';
import { AcquireStatus } from '../../proto/gen/tallylock/v1/lock_pb.ts';
import { TIMEOUT_MS, type Channel } from '../channel.ts';
import { DeadlockError, LockBusyError, LockLostError } from '../errors.ts';
import { TallylockError, TooSoonError } from '../errors.ts';
import { currentHold, freshOwner } from '../owners/scope.ts';
import { newsRead } from '../timing.ts';
import type { AcquireOptions, Keys } from '../types.ts';
import { duration, readCycleStep, readHolder } from '../wire.ts';
import { buildRequest, type AcquireFields } from './acquire-request.ts';
import type { Granted, GrantedHold } from './hold.ts';
import { startWait } from './spans.ts';

export interface Connection {
  readonly channel: Channel;
  readonly tracer: Tracer | undefined;
}

type Answer = Pick<Granted, 'reply' | 'sentAt'>;

/** How one kind of hold is asked for, and made from its grant. */
interface HoldKind<A extends Answer, H extends GrantedHold> {
  send(request: AcquireFields, attempt: { signal?: AbortSignal; timeoutMs: number }): Promise<A>;
  hold(granted: A & Granted): H;
}

const DEFAULT_WAIT_MS = 30_000;

/** The longest wait that a sidecar takes in one call. */
const MAX_WAIT_MS = 86_400_000;

/** A TTL that is shorter than the way from the sidecar makes every grant late. */
const MAX_LATE_GRANTS = 3;

/** Asks until there is a hold on which work may start. A refusal is thrown. */
export async function takeHold<A extends Answer, H extends GrantedHold>(
  { channel, tracer }: Connection,
  lock: string,
  keys: Keys,
  options: AcquireOptions,
  kind: HoldKind<A, H>,
): Promise<H> {
  const { signal, requestId, waitMs = DEFAULT_WAIT_MS } = options;
  if (waitMs !== Infinity) duration('waitMs', waitMs);
  const request = buildRequest(channel.address, lock, keys, options);
  const waitsUntil = performance.now() + waitMs;

  for (let grants = 1; ; grants++) {
    const span = tracer && startWait(tracer, lock, request.keys);
    // The sidecar derives an owner from the caller's own id, and so gives a repeat the same one.
    if (!request.within && !requestId) request.owner ??= span?.traceId ?? freshOwner();
    let hold: H;
    try {
      const answer = await afterNews(signal, (cancel) =>
        ask(channel, request, { ...options, signal: cancel }, waitsUntil, kind.send),
      );
      const {
        owner,
        grants: [first],
      } = answer.reply;
      hold = kind.hold({ ...answer, lock, span: span?.granted(owner, first?.fencingToken) });
    } catch (error) {
      span?.failed(error);
      throw error;
    }
    // A hold that the caller's own id names may be in use elsewhere, so an abort leaves it alone.
    if ((await hold.start()) && (!signal?.aborted || requestId)) return hold;
    await hold.release(undefined, { unused: true }).catch(() => {});
    signal?.throwIfAborted();
    if (requestId || grants === MAX_LATE_GRANTS) throw hold.loss;
    request.requestId = randomUUID();
  }
}

/** Sends the request until it has an outcome. A repeat keeps its id, and so finds a lost grant. */
async function ask<A extends Answer>(
  channel: Channel,
  request: AcquireFields,
  { signal, requestId, within }: AcquireOptions,
  waitsUntil: number,
  send: HoldKind<A, GrantedHold>['send'],
): Promise<A> {
  const outer = within ? undefined : currentHold();
  let sends = 0;
  let lastsToEnd = true;
  const attempt = async (): Promise<A> => {
    if (request.reentrant === false) await channel.require('reentrant: false', signal);
    const leftMs = Math.max(0, waitsUntil - performance.now());
    const thisWaitMs = Math.min(leftMs, MAX_WAIT_MS);
    lastsToEnd = thisWaitMs === leftMs;
    request.wait = thisWaitMs > 0 ? toDuration(thisWaitMs) : undefined;
    sends++;
    return send(request, { signal, timeoutMs: thisWaitMs + TIMEOUT_MS });
  };

  for (; ; sends = 0) {
    const answer = await channel.retry(attempt, signal, { waitsUntil });
    const { status } = answer.reply;
    if (status === AcquireStatus.GRANTED) return answer;
    const lost = status === AcquireStatus.LOST;
    // The hold around this call did not wait for it, and was simply released.
    const outlived = lost && request.within !== undefined && outer?.released && !outer.loss;
    if (outlived) [request.enclosing, request.within] = [request.within, undefined];
    // An earlier send may have made a hold that ended with its call. Nobody has used that one.
    const orphaned = lost && sends > 1 && !requestId;
    const waitsOn = status === AcquireStatus.BUSY && !lastsToEnd;
    if (!outlived && !orphaned && !waitsOn) throw refusal(request, answer.reply);
    request.requestId = requestId || randomUUID();
  }
}

/**
 * Passes an abort on once the news that has arrived is read. A grant among it can then be given
 * back unused, where cancelling its call would be an unclean end.
 */
async function afterNews<T>(
  signal: AbortSignal | undefined,
  call: (signal?: AbortSignal) => Promise<T>,
): Promise<T> {
  if (!signal) return call();
  signal.throwIfAborted();
  const controller = new AbortController();
  const abort = (): void => void newsRead().then(() => controller.abort(signal.reason));
  signal.addEventListener('abort', abort);
  try {
    return await call(controller.signal);
  } catch (error) {
    throw signal.aborted ? signal.reason : error;
  } finally {
    signal.removeEventListener('abort', abort);
  }
}

function refusal(request: AcquireFields, reply: Answer['reply']): TallylockError {
  switch (reply.status) {
    case AcquireStatus.BUSY:
      return new LockBusyError(request.lock, reply.key, reply.holders.map(readHolder));
    case AcquireStatus.TOO_SOON:
      return new TooSoonError(request.lock, reply.key, toMs(reply.retryAfter) ?? 0);
    case AcquireStatus.DEADLOCK:
      return new DeadlockError(request.lock, reply.key, reply.cycle.map(readCycleStep));
    case AcquireStatus.LOST:
      return new LockLostError(request, 'outer');
    default:
      return new TallylockError('internal', `the sidecar answered with status ${reply.status}`);
  }
}
