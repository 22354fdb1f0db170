// What a caller says of itself beside its request, as gRPC metadata or HTTP headers.
import type { IncomingHttpHeaders } from 'node:http';

export interface CallerHeaders {
  /** From `traceparent`. */
  readonly traceId: string | undefined;
  /** From `tallylock-owner`. */
  readonly owner: string | undefined;
  /** From `tallylock-hold`. */
  readonly hold: string | undefined;
}

const TRACEPARENT = /^([\da-f]{2})-([\da-f]{32})-([\da-f]{16})-[\da-f]{2}(-.*)?$/;

export function callerHeaders(headers: IncomingHttpHeaders): CallerHeaders {
  return {
    traceId: traceIdOf(headers.traceparent),
    owner: agreed(headers['tallylock-owner'], decodeOwner),
    hold: agreed(headers['tallylock-hold'], (hold) => hold),
  };
}

export function traceIdOf(header: unknown): string | undefined {
  return agreed(header, decodeTraceparent);
}

/** A repeated header arrives joined by commas, and counts if all its values say the same. */
function agreed(
  header: unknown,
  decode: (value: string) => string | undefined,
): string | undefined {
  if (typeof header !== 'string') return undefined;
  const [first, ...others] = header.split(/[ \t]*,[ \t]*/).map(decode);
  return first && others.every((other) => other === first) ? first : undefined;
}

function decodeTraceparent(value: string): string | undefined {
  const [, version, traceId, parentId, rest] = TRACEPARENT.exec(value) ?? [];
  if (traceId === undefined || parentId === undefined) return undefined;
  // Only a later version than ours may append fields.
  if (version === 'ff' || (version === '00' && rest !== undefined)) return undefined;
  return /^0+$/.test(traceId) || /^0+$/.test(parentId) ? undefined : traceId;
}

function decodeOwner(value: string): string | undefined {
  try {
    return /^[ -~]*$/.test(value) ? decodeURIComponent(value) : undefined;
  } catch {
    return undefined;
  }
}
