package dev.tallylock;

import io.opentelemetry.api.trace.Span;
import io.opentelemetry.api.trace.SpanContext;

/** What owners need from OpenTelemetry, which an app need not have. */
final class Tracing {
  private static final boolean PRESENT = isPresent();

  private Tracing() {}

  record ActiveSpan(String traceId, String traceparent, boolean recording, boolean ended) {}

  /** Null if there is none. */
  static ActiveSpan active() {
    return PRESENT ? Api.active() : null;
  }

  private static boolean isPresent() {
    try {
      Class.forName("io.opentelemetry.api.trace.Span", false, Tracing.class.getClassLoader());
      return true;
    } catch (ClassNotFoundException absent) {
      return false;
    }
  }

  /** A class of its own, which is loaded only where the library is. */
  private static final class Api {
    static ActiveSpan active() {
      Span span = Span.current();
      SpanContext context = span.getSpanContext();
      if (!context.isValid()) {
        return null;
      }
      // Only a sampled span of this process tells, by no longer recording.
      boolean isWrapper = span.getClass() == Span.getInvalid().getClass();
      boolean ended =
          context.isSampled() && !context.isRemote() && !isWrapper && !span.isRecording();
      String traceparent =
          "00-%s-%s-%s"
              .formatted(
                  context.getTraceId(), context.getSpanId(), context.getTraceFlags().asHex());
      return new ActiveSpan(context.getTraceId(), traceparent, span.isRecording(), ended);
    }
  }
}
