package dev.tallylock;

import dev.tallylock.error.TallylockException;
import dev.tallylock.model.EndReason;
import java.time.Duration;
import java.util.Collections;
import java.util.List;
import java.util.Optional;
import java.util.function.Supplier;
import tallylock.v1.Lock;
import tallylock.v1.LockServiceGrpc;

/** The end of an attached hold: its release, and what the answer means. */
record Releasing(Connection connection, HoldStream stream) {
  /** How long a release with nothing to store waits for a connection, and at least for a reply. */
  private static final Duration LAST_WORD = Duration.ofSeconds(2);

  /** Afterwards the stream's loss tells whether the hold had lasted. */
  void release(Lock.ReleaseRequest.Builder request) {
    Duration left = stream.stop();
    boolean lost = stream.loss() != null;
    if (lost) {
      request.clearValue();
    }
    request.setHold(stream.granted.getHold());
    boolean plain = !request.hasValue() && !request.hasClosedFor();
    try {
      Lock.ReleaseStatus status =
          plain || lost ? ask(request.build(), left) : store(request.build());
      if (!lost) {
        judge(status, plain && !left.isZero()).ifPresent(stream::lose);
      }
    } finally {
      stream.hangUp();
    }
  }

  /** Gives back a grant on which no work has started. */
  void abandon() {
    stream.stop();
    ask(
        Lock.ReleaseRequest.newBuilder()
            .setHold(stream.granted.getHold())
            .setUnused(true)
            .setClosedFor(Wire.duration("closedFor", Duration.ZERO))
            .build(),
        Duration.ZERO);
    stream.hangUp();
  }

  /** Why the hold did not last, if it did not. */
  private Optional<EndReason> judge(Lock.ReleaseStatus status, boolean plainAndInTime) {
    EndReason end = stream.endReason();
    boolean released = status == Lock.ReleaseStatus.RELEASE_STATUS_RELEASED;
    if (released && (end == null || end == EndReason.RELEASED)) {
      return Optional.empty();
    }
    if (end == EndReason.REVOKED && !released) {
      return Optional.of(end);
    }
    // With nothing to store, what became of the stream after the work had ended does not matter.
    if (plainAndInTime && status != Lock.ReleaseStatus.RELEASE_STATUS_LOST
        || released && tellsBrokenStreams()) {
      return Optional.empty();
    }
    return Optional.of(
        status == Lock.ReleaseStatus.RELEASE_STATUS_EXPIRED
            ? EndReason.EXPIRED
            : EndReason.SUPERSEDED);
  }

  /** Version 0.1.0 takes a broken stream for a release, and says so whoever has come since. */
  private boolean tellsBrokenStreams() {
    try {
      return Connection.uninterruptibly(connection::apiLevel) > 1;
    } catch (TallylockException unknown) {
      return false;
    }
  }

  /** The caller must learn whether its value was stored, so this tries as long as any call. */
  private Lock.ReleaseStatus store(Lock.ReleaseRequest request) {
    String needs = request.hasClosedFor() ? "setClosedFor" : null;
    try {
      return Connection.uninterruptibly(
              () -> connection.call(LockServiceGrpc.getReleaseMethod(), request, needs))
          .getStatus();
    } catch (TallylockException failure) {
      if (!Connection.isUnanswered(failure)) {
        // What it gave was refused, but the hold still ends by its holder's own act.
        ask(request.toBuilder().clearValue().clearClosedFor().build(), Duration.ZERO);
      }
      throw failure;
    }
  }

  /** Gives null if the sidecar cannot be reached, or cannot reach the store. */
  private Lock.ReleaseStatus ask(Lock.ReleaseRequest request, Duration left) {
    Duration timeout = Collections.max(List.of(left, LAST_WORD));
    Supplier<Lock.ReleaseResponse> attempt =
        () -> connection.attempt(LockServiceGrpc.getReleaseMethod(), request, timeout);
    try {
      return Connection.uninterruptibly(
              () -> connection.retry(attempt, System.nanoTime(), LAST_WORD))
          .getStatus();
    } catch (TallylockException unanswered) {
      return null;
    }
  }
}
