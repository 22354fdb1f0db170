package dev.tallylock;

import dev.tallylock.error.DeadlockException;
import dev.tallylock.error.ErrorCode;
import dev.tallylock.error.LockBusyException;
import dev.tallylock.error.LockLostException;
import dev.tallylock.error.TallylockException;
import dev.tallylock.error.TooSoonException;
import dev.tallylock.model.EndReason;
import java.time.Duration;
import java.util.List;
import java.util.Objects;
import tallylock.v1.Lock;
import tallylock.v1.LockServiceGrpc;

/** One call for an attached hold: its request, its waiting and retries, and its refusals. */
final class Acquiring {
  private static final Duration DEFAULT_WAIT = Duration.ofSeconds(30);

  /** The longest wait that a sidecar takes in one call. */
  private static final long MAX_WAIT_MILLIS = 86_400_000;

  /** A validity that is shorter than the way from the sidecar makes every grant late. */
  private static final int MAX_LATE_GRANTS = 3;

  private final Connection connection;
  private final Lock.HoldRequest.Builder request;
  private final OwnerScope around = OwnerScope.current();
  private final long waitsUntil;
  private Replies<Lock.HoldResponse> replies;
  private long sentAt;
  private int sends;
  private boolean lastsToEnd;

  Acquiring(Connection connection, String lock, List<String> keys, LockOptions options) {
    this.connection = connection;
    waitsUntil =
        System.nanoTime() + Objects.requireNonNullElse(options.wait, DEFAULT_WAIT).toNanos();
    request = options.fields.toBuilder().setLock(Wire.text("lock", lock)).setExplicitRelease(true);
    keys.forEach(key -> request.addKeys(Wire.text("key", key)));
    if (request.getOwner().isEmpty()) {
      // Chosen here, so that a retry on a restarted sidecar asks as the same owner.
      request.setOwner(around == null ? OwnerScope.freshId() : around.owner);
    }
    if (around != null && around.owner.equals(request.getOwner())) {
      nest(around.holdsAround());
    }
  }

  /** Asks until there is a hold on which work may start. A refusal is thrown. */
  Hold take() {
    for (int lateGrants = 0; ; ) {
      // A repeated send keeps its id, and so finds a grant whose reply was lost.
      request.setRequestId(OwnerScope.freshId());
      sends = 0;
      Lock.HoldResponse reply = connection.retry(this::send, waitsUntil, null);
      if (reply.getStatus() == Lock.AcquireStatus.ACQUIRE_STATUS_GRANTED) {
        HoldStream stream = new HoldStream(request.getLock(), reply, replies, sentAt);
        if (stream.start()) {
          return new Hold(connection, stream);
        }
        new Releasing(connection, stream).abandon();
        if (++lateGrants == MAX_LATE_GRANTS) {
          throw stream.loss();
        }
      } else if (!asksAgain(reply.getStatus())) {
        throw refusal(reply);
      }
    }
  }

  private void nest(List<OwnerScope.Held> holds) {
    request.setEnclosing(around.enclosing);
    if (holds.isEmpty()) {
      return;
    }
    for (OwnerScope.Held held : holds) {
      LockLostException loss = held.loss().get();
      if (loss != null) {
        throw new LockLostException(loss.lock(), loss.keys(), loss.reason());
      }
    }
    OwnerScope.Held outer = holds.get(0);
    // Another sidecar may serve another store, where "within" would count as ended. And a scope
    // without a hold of its own may outlast the release of the one around it.
    if (outer == around.held && outer.address().equals(connection.address)) {
      request.setWithin(outer.id());
    } else if (around.enclosing.isEmpty()) {
      request.setEnclosing(outer.id());
    }
  }

  private Lock.HoldResponse send() {
    // Validity counts from the send, so the time to connect must not be part of it.
    connection.connect(request.hasReentrant() ? "notReentrant" : null);
    long leftMillis = Math.max(0, (waitsUntil - System.nanoTime()) / 1_000_000);
    lastsToEnd = leftMillis <= MAX_WAIT_MILLIS;
    Duration wait = Duration.ofMillis(Math.min(leftMillis, MAX_WAIT_MILLIS));
    request.setWait(Wire.duration("waitFor", wait));
    sends++;
    sentAt = System.nanoTime();
    replies = connection.start(LockServiceGrpc.getHoldMethod(), request.build());
    return connection.next(replies, wait.plus(Connection.TIMEOUT));
  }

  private boolean asksAgain(Lock.AcquireStatus status) {
    if (status != Lock.AcquireStatus.ACQUIRE_STATUS_LOST) {
      return status == Lock.AcquireStatus.ACQUIRE_STATUS_BUSY && !lastsToEnd;
    }
    if (!request.getWithin().isEmpty() && around.hasEnded() && around.held.loss().get() == null) {
      // The hold around this call did not wait for it, and was simply released.
      request.setEnclosing(request.getWithin()).clearWithin();
      return true;
    }
    // An earlier send may have made a hold that ended with its call. Nobody has used that one.
    return sends > 1;
  }

  private TallylockException refusal(Lock.HoldResponse reply) {
    String lock = request.getLock();
    return switch (reply.getStatus()) {
      case ACQUIRE_STATUS_BUSY ->
          new LockBusyException(
              lock, reply.getKey(), reply.getHoldersList().stream().map(Wire::read).toList());
      case ACQUIRE_STATUS_TOO_SOON ->
          new TooSoonException(lock, reply.getKey(), Wire.read(reply.getRetryAfter()));
      case ACQUIRE_STATUS_DEADLOCK ->
          new DeadlockException(
              lock, reply.getKey(), reply.getCycleList().stream().map(Wire::read).toList());
      case ACQUIRE_STATUS_LOST ->
          new LockLostException(lock, request.getKeysList(), EndReason.OUTER);
      default ->
          new TallylockException(
              ErrorCode.INTERNAL, "the sidecar answered with status " + reply.getStatusValue());
    };
  }
}
