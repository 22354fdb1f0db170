// What timed and attached holds share on the way in: the owner, the request, retries, refusals.
import { randomUUID } from 'node:crypto';
import type { Tracer } from '@opentelemetry/api';
import { toDuration, toMs, type DurationFields } from '../../proto/duration.ts';
import {
  AcquireStatus,
  LockMode,
  type AcquireResponse,
  type HoldResponse,
} from '../../proto/gen/tallylock/v1/lock_pb.ts';
import { TIMEOUT_MS, type Attempt, type Channel } from '../channel.ts';
import {
  DeadlockError,
  LockBusyError,
  LockLostError,
  TallylockError,
  TooSoonError,
} from '../errors.ts';
import { currentHold, type Granted } from './hold.ts';
import { currentOwner, freshOwner } from '../owner.ts';
import { startWait } from './spans.ts';
import type { AcquireOptions, Keys } from '../types.ts';
import { duration, int64, invalid, readCycleStep, readHolder, text } from '../wire.ts';

export interface Connection {
  readonly channel: Channel;
  readonly tracer: Tracer | undefined;
}

export interface AcquireFields {
  lock: string;
  keys: string[];
  owner: string | undefined;
  within: string | undefined;
  requestId: string;
  mode: LockMode;
  ttl: DurationFields | undefined;
  wait: DurationFields | undefined;
  permits: bigint | undefined;
  group: string | undefined;
  priority: number | undefined;
}

export interface Answer {
  readonly reply: AcquireResponse | HoldResponse;
  readonly sentAt: number;
}

const DEFAULT_WAIT_MS = 30_000;

/** The longest wait that a sidecar takes in one call. */
const MAX_WAIT_MS = 86_400_000;

/** Sends the request until it has an outcome. A refusal is thrown. */
export async function acquire<A extends Answer>(
  { channel, tracer }: Connection,
  lock: string,
  keys: Keys,
  options: AcquireOptions,
  send: (request: AcquireFields, attempt: Attempt) => Promise<A>,
): Promise<A & Granted> {
  const { signal, waitMs = DEFAULT_WAIT_MS } = options;
  if (waitMs !== Infinity) duration('waitMs', waitMs);
  const request = buildRequest(channel.address, lock, keys, options);
  const span = tracer && startWait(tracer, lock, request.keys);
  // Chosen here, so that a retry on a restarted sidecar asks as the same owner.
  if (!request.within) request.owner ??= span?.traceId ?? freshOwner();

  const waitsUntil = performance.now() + waitMs;
  let sends = 0;
  let lastsToEnd = true;
  const attempt = (): Promise<A> => {
    const leftMs = Math.max(0, waitsUntil - performance.now());
    const thisWaitMs = Math.min(leftMs, MAX_WAIT_MS);
    lastsToEnd = thisWaitMs === leftMs;
    request.wait = thisWaitMs > 0 ? toDuration(thisWaitMs) : undefined;
    sends++;
    return send(request, { signal, timeoutMs: thisWaitMs + TIMEOUT_MS });
  };

  try {
    for (;;) {
      sends = 0;
      const answer = await channel.retry(attempt, signal, waitsUntil);
      const { status, owner, grants } = answer.reply;
      if (status === AcquireStatus.GRANTED) {
        const holdSpan = span?.granted(owner, grants[0]?.fencingToken);
        return { ...answer, lock, address: channel.address, span: holdSpan };
      }
      // An earlier send may have made a hold that ended with its call. Nobody has used that one.
      const orphaned = status === AcquireStatus.LOST && sends > 1 && !options.requestId;
      const waitsOn = status === AcquireStatus.BUSY && !lastsToEnd;
      if (!orphaned && !waitsOn) throw refusal(request, answer.reply);
      request.requestId = options.requestId || randomUUID();
    }
  } catch (error) {
    span?.failed(error);
    throw error;
  }
}

function buildRequest(
  address: string,
  lock: string,
  keys: Keys,
  options: AcquireOptions,
): AcquireFields {
  const { mode = 'exclusive', priority } = options;
  if (mode !== 'exclusive' && mode !== 'shared') throw invalid('mode', mode, 'exclusive or shared');
  if (priority !== undefined && priority !== (priority | 0)) {
    throw invalid('priority', priority, 'a whole number from 0 to 100');
  }
  const owner = options.owner || (options.within ? undefined : currentOwner());
  const enclosing = options.within ? undefined : currentHold();
  const outer = enclosing?.owner === owner ? enclosing : undefined;
  if (outer?.loss) throw outer.loss;
  return {
    lock: text('lock', lock),
    keys: (Array.isArray(keys) ? keys : [keys]).map((key) => text('key', key)),
    owner: owner && text('owner', owner),
    // Another sidecar may serve another store, where the outer hold means nothing.
    within: options.within || (outer?.address === address ? outer.id : undefined),
    requestId: options.requestId || randomUUID(),
    mode: mode === 'shared' ? LockMode.SHARED : LockMode.EXCLUSIVE,
    ttl: duration('ttlMs', options.ttlMs),
    wait: undefined,
    permits: int64('permits', options.permits),
    group: options.group,
    priority,
  };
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
