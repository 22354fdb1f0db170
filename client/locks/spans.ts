// Optional OpenTelemetry spans: one for the wait, and one for the hold that follows it.
import { context, SpanStatusCode, trace, type Span, type Tracer } from '@opentelemetry/api';
import { TallylockError } from '../errors.ts';
import { surroundings } from '../owners/scope.ts';

export interface HoldSpan {
  activate<T>(work: () => T): T;
  end(loss: Error | undefined): void;
}

export interface WaitSpan {
  /** Absent while the app has registered no tracer provider. */
  readonly traceId: string | undefined;
  granted(owner: string, fencingToken: bigint | undefined): HoldSpan;
  failed(error: unknown): void;
}

/** Answers that a caller expects, and that should not show as errors in a trace. */
const REFUSALS = new Set(['busy', 'too_soon']);

export function defaultTracer(): Tracer {
  return trace.getTracer('tallylock');
}

export function startWait(tracer: Tracer, lock: string, keys: readonly string[]): WaitSpan {
  const attributes = { 'tallylock.lock': lock, 'tallylock.keys': [...keys] };
  // The trace of finished work would make this call that work's owner.
  const outer = surroundings().span ? context.active() : trace.deleteSpan(context.active());
  const wait = tracer.startSpan(`wait ${lock}`, { attributes }, outer);
  return {
    traceId: trace.isSpanContextValid(wait.spanContext()) ? wait.spanContext().traceId : undefined,
    granted(owner, fencingToken) {
      finish(wait, 'granted');
      // Without a span around them, the two would start a trace each.
      const parent = trace.getSpan(outer) ? outer : trace.setSpan(outer, wait);
      const hold = tracer.startSpan(`hold ${lock}`, { attributes }, parent);
      hold.setAttribute('tallylock.owner', owner);
      hold.setAttribute('tallylock.fencing_token', String(fencingToken));
      return {
        activate: (work) => context.with(trace.setSpan(context.active(), hold), work),
        end: (loss) => finish(hold, loss ? 'lost' : 'released', loss),
      };
    },
    failed(error) {
      const outcome = error instanceof TallylockError ? error.code : 'canceled';
      finish(wait, outcome, REFUSALS.has(outcome) ? undefined : error);
    },
  };
}

function finish(span: Span, outcome: string, error?: unknown): void {
  span.setAttribute('tallylock.outcome', outcome);
  if (error) span.setStatus({ code: SpanStatusCode.ERROR, message: String(error) });
  span.end();
}
