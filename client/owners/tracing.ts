// What owners need from OpenTelemetry. Without a registered SDK there is never a span.
import {
  context,
  isSpanContextValid,
  trace,
  type Span,
  type SpanContext,
} from '@opentelemetry/api';

export const TRACE_ID = /^(?!0{32})[\da-f]{32}$/;

export function activeSpan(): Span | undefined {
  const span = trace.getActiveSpan();
  return span && isSpanContextValid(span.spanContext()) ? span : undefined;
}

/** Only a sampled span tells. `isRecording` cannot: it is also false for a live unsampled one. */
export function hasEnded(span: Span): boolean {
  return (span as { ended?: unknown }).ended === true;
}

/** Makes the spans of `work`, and the requests that instrumentation marks, part of this trace. */
export function inTrace<T>(parent: SpanContext, work: () => T): T {
  return context.with(trace.setSpanContext(context.active(), { ...parent, isRemote: true }), work);
}

/**
 * Runs `work` in a new trace, whose id is the owner if that has the shape of one. Otherwise each
 * span and each request in `work` would start a trace, and so be an owner, of its own.
 */
export function inNewTrace<T>(owner: string, work: () => T): T {
  // It is there to ask the app's sampler. It is never ended, and so never exported.
  const root = trace.getTracer('tallylock').startSpan('tallylock', { root: true }).spanContext();
  if (!isSpanContextValid(root)) return work();
  return inTrace({ ...root, traceId: TRACE_ID.test(owner) ? owner : root.traceId }, work);
}

export function traceparentOf({ traceId, spanId, traceFlags }: SpanContext): string {
  return `00-${traceId}-${spanId}-${traceFlags.toString(16).padStart(2, '0')}`;
}
