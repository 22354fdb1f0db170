package dev.tallylock;

import dev.tallylock.error.TallylockException;
import dev.tallylock.model.Grant;
import java.time.Duration;
import java.util.Optional;
import java.util.function.Supplier;
import tallylock.v1.Lock;
import tallylock.v1.LockServiceGrpc;

/**
 * A hold that lasts for its TTL, whatever becomes of this process or its sidecar. It has an owner
 * of its own, so it never re-enters.
 */
public final class TimedHold {
  private final Connection connection;
  private final String id;
  private final Grant grant;
  private volatile long validUntil;

  private TimedHold(Connection connection, Lock.AcquireResponse reply, long sentAt) {
    this.connection = connection;
    id = reply.getHold();
    grant = Wire.read(reply.getGrants(0));
    validUntil =
        sentAt + Wire.read(reply.getElapsed()).plus(Wire.read(reply.getValidFor())).toNanos();
  }

  static Optional<TimedHold> tryTake(Connection connection, String lock, String key, Duration ttl) {
    String fresh = OwnerScope.freshId();
    var request =
        Lock.AcquireRequest.newBuilder()
            .setLock(Wire.text("lock", lock))
            .addKeys(Wire.text("key", key))
            .setTtl(Wire.duration("ttl", ttl))
            .setOwner(fresh)
            .setRequestId(fresh)
            .build();
    Supplier<Optional<TimedHold>> attempt =
        () -> {
          long sentAt = System.nanoTime();
          var reply =
              connection.attempt(LockServiceGrpc.getAcquireMethod(), request, Connection.TIMEOUT);
          return Wire.when(reply.getStatus() == Lock.AcquireStatus.ACQUIRE_STATUS_GRANTED, reply)
              .map(granted -> new TimedHold(connection, granted, sentAt));
        };
    return connection.retry(attempt, System.nanoTime(), null);
  }

  /** Names the hold to any sidecar of the store. */
  public String id() {
    return id;
  }

  public Grant grant() {
    return grant;
  }

  /** The validity that is left. The Lock's maxHold can make it less than the TTL. */
  public Duration validFor() {
    return Duration.ofNanos(Math.max(0, validUntil - System.nanoTime()));
  }

  /** Makes the hold last at least this long from now. False if it has ended. */
  public boolean renew(Duration ttl) {
    var request =
        Lock.RenewRequest.newBuilder().setHold(id).setTtl(Wire.duration("ttl", ttl)).build();
    long sentAt = System.nanoTime();
    Lock.RenewResponse reply = connection.call(LockServiceGrpc.getRenewMethod(), request);
    validUntil = sentAt + Wire.read(reply.getValidFor()).toNanos();
    return reply.getHeld();
  }

  /** Ends the hold. False if another owner may have come between. */
  public boolean release() {
    boolean inTime = !validFor().isZero();
    try {
      return send(Lock.ReleaseRequest.newBuilder(), null);
    } catch (TallylockException failure) {
      // The work ended within its validity, and the hold lapses by itself.
      if (inTime && Connection.isUnanswered(failure)) {
        return true;
      }
      throw failure;
    }
  }

  /** The same, and keeps the key closed this long, in place of the Lock's minInterval. */
  public boolean release(Duration closedFor) {
    return send(
        Lock.ReleaseRequest.newBuilder().setClosedFor(Wire.duration("closedFor", closedFor)),
        "closedFor");
  }

  private boolean send(Lock.ReleaseRequest.Builder fields, String needs) {
    var request = fields.setHold(id).build();
    validUntil = System.nanoTime();
    var reply =
        Connection.uninterruptibly(
            () -> connection.call(LockServiceGrpc.getReleaseMethod(), request, needs));
    return reply.getStatus() != Lock.ReleaseStatus.RELEASE_STATUS_LOST;
  }
}
