// The owner and its hold on their way between services.
import { hasSubscribers, subscribe } from 'node:diagnostics_channel';
import type { SpanContext } from '@opentelemetry/api';
import { record } from '../wire.ts';
import { currentOwner, currentTraceparent, enter, freshOwner } from './scope.ts';
import { holdsAround, surroundings } from './scope.ts';
import { inNewTrace, inTrace, TRACE_ID, traceparentOf } from './tracing.ts';

/** Node's `request.headers`, fetch's `Headers`, gRPC's metadata, or a message's headers. */
export type HeaderSource =
  | { get(name: string): HeaderValues | null | undefined }
  | Readonly<Record<string, HeaderValues | undefined>>;

type HeaderValues = string | Uint8Array | readonly (string | Uint8Array)[];

const OWNER_HEADER = 'tallylock-owner';
const HOLD_HEADER = 'tallylock-hold';

/** Servers refuse long headers, and the id of a large batch can be very long. */
const MAX_HOLD_BYTES = 4096;

const TRACEPARENT =
  /^(?:00(?!.{54})|(?!00|ff)[\da-f]{2})-(?!0{32})([\da-f]{32})-(?!0{16})([\da-f]{16})-([\da-f]{2})(?:-.*)?$/;

/** As much of Node's `ServerResponse` as tells that it was sent, or that its caller has gone. */
export interface Response {
  readonly closed?: boolean;
  once(event: 'close', listener: () => void): unknown;
}

/** By the `headers` of their request, which is all that `withOwnerFrom` is given. */
const responses = new WeakMap<object, Response>();
subscribe('http.server.request.start', (message) => {
  const { request, response } = message as { request: { headers: object }; response: Response };
  responses.set(request.headers, response);
});

/** The headers that make the next service the same owner. Empty when there is no owner. */
export function ownerHeaders(): Record<string, string> {
  const owner = currentOwner();
  if (owner === undefined) return {};
  const { scope, span } = surroundings();
  const around = holdsAround(scope);
  const holds = [around.find(({ loss }) => loss)?.id, around[0]?.id, scope?.enclosing];
  const hold = holds.find((id) => id && id.length <= MAX_HOLD_BYTES);
  const traceparent =
    currentTraceparent() ??
    (TRACE_ID.test(owner) ? `00-${owner}-${freshOwner().slice(0, 16)}-00` : undefined);
  return {
    ...(traceparent && !(span && isFetchInstrumented()) && { traceparent }),
    // Also when it is the trace id, since instrumentation or a proxy may replace `traceparent`.
    [OWNER_HEADER]: encodeURIComponent(owner),
    ...(hold && { [HOLD_HEADER]: hold }),
  };
}

/**
 * Runs `work` as the owner that a request's headers name, or as a fresh one. That lasts until the
 * promise of `work` settles. If it returns none, and the headers are those of a request to Node's
 * HTTP server, it lasts until the response has been sent or the caller has gone.
 */
export function withOwnerFrom<T>(headers: HeaderSource, work: () => T): T {
  return serveAs(headers, responses.get(headers), work);
}

export function serveAs<T>(
  headers: HeaderSource,
  response: Response | undefined,
  work: () => T,
): T {
  record('headers', headers, "an object, such as a request's headers");
  const whenOver = (end: () => void): unknown =>
    response?.closed ? end() : response?.once('close', end);
  const { scope, span } = surroundings();
  const parents = valuesOf(headers, 'traceparent').map(readTraceparent);
  const traceId = agreed(parents.map((parent) => parent?.traceId));
  const parent = traceId ? parents[0] : undefined;
  const named = agreed(valuesOf(headers, OWNER_HEADER).map(decode));
  const owner = named || (traceId ?? span?.spanContext().traceId ?? freshOwner());
  const enclosing = agreed(valuesOf(headers, HOLD_HEADER))?.match(/^[\w.-]+$/)?.[0];
  const fields = { owner, enclosing, served: true, traceparent: parent && traceparentOf(parent) };
  const run = (): T => enter(fields, work, whenOver, scope);
  if (span) return run();
  return parent ? inTrace(parent, run) : inNewTrace(owner, run);
}

/**
 * OpenTelemetry's instrumentation of `fetch` then adds its `traceparent` beside any other, and the
 * next service's instrumentation would refuse the pair.
 */
function isFetchInstrumented(): boolean {
  return hasSubscribers('undici:request:create');
}

/** A repeated header arrives as an array, or joined by commas. */
function valuesOf(headers: HeaderSource, name: string): string[] {
  const value =
    typeof headers.get === 'function'
      ? headers.get(name)
      : Object.entries(headers).flatMap(([key, each]) => (key.toLowerCase() === name ? each : []));
  return [value]
    .flat()
    .flatMap((each) => textOf(each).split(','))
    .map((each) => each.trim());
}

/** Kafka gives bytes. Any other object would become the same text for every owner. */
function textOf(value: unknown): string {
  if (ArrayBuffer.isView(value)) return new TextDecoder().decode(value as Uint8Array);
  return typeof value === 'string' ? value : '';
}

/** Two layers of instrumentation may each add a header. It counts if they say the same. */
function agreed(values: readonly (string | undefined)[]): string | undefined {
  return values.every((value) => value === values[0]) ? values[0] : undefined;
}

function readTraceparent(header: string): SpanContext | undefined {
  const [, traceId, spanId, flags = ''] = TRACEPARENT.exec(header) ?? [];
  return traceId && spanId ? { traceId, spanId, traceFlags: parseInt(flags, 16) } : undefined;
}

/** A malformed header is ignored, as W3C asks of `traceparent`. */
function decode(header: string): string | undefined {
  try {
    return decodeURIComponent(header);
  } catch {
    return undefined;
  }
}
