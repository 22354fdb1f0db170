package dev.tallylock;

import dev.tallylock.error.LockLostException;
import java.util.ArrayList;
import java.util.List;
import java.util.UUID;
import java.util.function.Supplier;

/**
 * A piece of work with an owner, on the thread that opened it. Were that thread or a wrapped task
 * to keep the owner for longer, unrelated work would re-enter each other's locks. So close it.
 */
public final class OwnerScope implements AutoCloseable {
  static final ThreadLocal<OwnerScope> CURRENT = new ThreadLocal<>();

  /** What the calls inside a hold need to know of it. */
  record Held(Object hold, String id, String address, Supplier<LockLostException> loss) {}

  final String owner;
  final Held held;

  /** The hold under which another service made the request that is being served, or "". */
  final String enclosing;

  final String traceparent;

  private final Thread thread = Thread.currentThread();
  private final OwnerScope parent = unfinished();

  /** The trace that was active on entry. Under another one, the scope does not apply. */
  private final String traceId;

  /** It serves a request, whose headers alone say which hold is around it. */
  private boolean served;

  private volatile boolean ended;

  OwnerScope(String owner, Held held, String enclosing, String traceparent) {
    this.owner = owner;
    this.held = held;
    this.enclosing = enclosing;
    this.traceparent = traceparent;
    Tracing.ActiveSpan span = Tracing.active();
    this.traceId = span == null ? null : span.traceId();
  }

  /** The scope or the trace that applies here, or null. */
  static OwnerScope current() {
    Tracing.ActiveSpan span = Tracing.active();
    OwnerScope scope = unfinished();
    if (scope != null
        && (span == null || scope.traceId == null || scope.traceId.equals(span.traceId()))) {
      return scope;
    }
    boolean leftOver = scope == null && CURRENT.get() != null;
    if (span == null || span.ended() || leftOver && !span.recording()) {
      return null;
    }
    return new OwnerScope(span.traceId(), null, "", null);
  }

  static String enclosingFor(String owner) {
    OwnerScope scope = current();
    return scope != null && scope.owner.equals(owner) ? scope.enclosing : "";
  }

  static String currentTraceparent() {
    Tracing.ActiveSpan span = Tracing.active();
    if (span != null && !span.ended()) {
      return span.traceparent();
    }
    OwnerScope scope = current();
    return scope == null ? null : scope.traceparent;
  }

  /** Shaped like a trace id, so that as an owner it can travel in a traceparent. */
  static String freshId() {
    return UUID.randomUUID().toString().replace("-", "");
  }

  private static OwnerScope unfinished() {
    OwnerScope scope = CURRENT.get();
    while (scope != null && scope.ended) {
      // What is left over from one owner's work is not handed to another owner either.
      scope = scope.parent != null && scope.parent.owner.equals(scope.owner) ? scope.parent : null;
    }
    return scope;
  }

  OwnerScope enter() {
    CURRENT.set(this);
    return this;
  }

  OwnerScope serve() {
    served = true;
    return enter();
  }

  /** The holds under which this owner is at work, from the inside out. */
  List<Held> holdsAround() {
    List<Held> holds = new ArrayList<>();
    for (OwnerScope scope = this;
        scope != null && !scope.served && scope.owner.equals(owner);
        scope = scope.parent) {
      if (scope.held != null && !scope.ended) {
        holds.add(scope.held);
      }
    }
    return holds;
  }

  boolean hasEnded() {
    return ended;
  }

  /** Gives the thread back to the owner that it had before. */
  @Override
  public void close() {
    // A request takes the holds that it left open off its thread. Holds may close in any order.
    boolean restores =
        held == null ? !ended && Thread.currentThread() == thread : CURRENT.get() == this;
    ended = true;
    if (restores) {
      CURRENT.set(parent);
    }
  }
}
