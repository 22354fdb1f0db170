package dev.tallylock;

import dev.tallylock.error.ErrorCode;
import dev.tallylock.error.LockLostException;
import dev.tallylock.error.TallylockException;
import dev.tallylock.model.EndReason;
import dev.tallylock.model.Grant;
import java.time.Duration;
import java.util.List;
import java.util.Map;
import java.util.Optional;
import java.util.concurrent.CompletableFuture;
import java.util.concurrent.ExecutionException;
import java.util.concurrent.Executor;
import java.util.concurrent.Executors;
import java.util.concurrent.TimeUnit;
import java.util.concurrent.TimeoutException;
import tallylock.v1.Lock;
import tallylock.v1.LockServiceGrpc;

/**
 * A granted lock. The sidecar renews it, and frees it when this process dies. Until it is closed,
 * its owner is that of the thread that took it.
 */
public final class Hold implements AutoCloseable {
  private static final Executor CALLBACKS = Executors.newCachedThreadPool(HoldStream::daemon);

  private final Connection connection;
  private final HoldStream stream;
  private final List<Grant> grants;
  private final Lock.ReleaseRequest.Builder release = Lock.ReleaseRequest.newBuilder();
  private OwnerScope scope;
  private boolean closed;

  Hold(Connection connection, HoldStream stream) {
    this.connection = connection;
    this.stream = stream;
    this.grants = stream.granted.getGrantsList().stream().map(Wire::read).toList();
  }

  /** The innermost hold of this thread, such as that of a {@code @Locked} method. */
  public static Optional<Hold> current() {
    return Optional.ofNullable(OwnerScope.current())
        .map(scope -> scope.held)
        .map(held -> (Hold) held.hold());
  }

  /** Names the hold to any sidecar of the store. */
  public String id() {
    return stream.granted.getHold();
  }

  public String owner() {
    return stream.granted.getOwner();
  }

  /** One for each key, in the order of the keys. */
  public List<Grant> grants() {
    return grants;
  }

  /** That of the first key. */
  public long fencingToken() {
    return grants.get(0).fencingToken();
  }

  /** That of the first key, as it was at the grant. */
  public Optional<String> value() {
    return grants.get(0).value();
  }

  /** The validity that is left: zero once the hold is lost or closed. */
  public Duration validFor() {
    return stream.validFor();
  }

  /** Nothing interrupts your code on a loss, so ask this in long work. */
  public boolean isLost() {
    return stream.loss() != null;
  }

  /** Completes when the hold is lost. */
  public CompletableFuture<LockLostException> onLoss() {
    return stream.lost.thenApplyAsync(loss -> loss, CALLBACKS);
  }

  /** Sleeps, but wakes on a loss. Tells whether the hold is lost. */
  public boolean awaitLoss(Duration longest) throws InterruptedException {
    try {
      stream.lost.get(TimeUnit.NANOSECONDS.convert(longest), TimeUnit.NANOSECONDS);
      return true;
    } catch (ExecutionException | TimeoutException stillHeld) {
      return false;
    }
  }

  /** The value that the release leaves on the keys. In a {@code try} block, set it last. */
  public synchronized void setValue(String value) {
    refuseIfClosed("the value");
    release.setValue(Wire.text("value", value));
  }

  /** Keeps the keys closed this long after the release, in place of the Lock's minInterval. */
  public synchronized void setClosedFor(Duration closedFor) {
    refuseIfClosed("closedFor");
    release.setClosedFor(Wire.duration("closedFor", closedFor));
  }

  /** Sets the keys' value now, and keeps the hold. */
  public void publish(String value) {
    throwIfLost();
    refuseIfClosed("the value");
    var request =
        Lock.PublishRequest.newBuilder().setHold(id()).setValue(Wire.text("value", value)).build();
    if (!connection.call(LockServiceGrpc.getPublishMethod(), request, "publish").getHeld()) {
      stream.lose(EndReason.SUPERSEDED);
      throwIfLost();
    }
  }

  /**
   * Items for your own DynamoDB transaction, which fail once the hold is superseded. Each is a
   * {@code ConditionCheck} in DynamoDB's own JSON, as maps.
   */
  public List<Map<String, Object>> guard() {
    var request = Lock.GuardRequest.newBuilder().setHold(id()).build();
    return connection
        .call(LockServiceGrpc.getGuardMethod(), request)
        .getTransactItemsList()
        .stream()
        .map(Wire::read)
        .toList();
  }

  /**
   * Releases the hold, also on an interrupted thread. A second call does nothing.
   *
   * @throws LockLostException if the hold did not last
   */
  @Override
  public void close() {
    synchronized (this) {
      if (closed) {
        return;
      }
      closed = true;
    }
    if (scope != null) {
      scope.close();
    }
    new Releasing(connection, stream).release(release);
    throwIfLost();
  }

  Hold lendOwner() {
    OwnerScope around = OwnerScope.current();
    String enclosing = OwnerScope.enclosingFor(owner());
    var held = new OwnerScope.Held(this, id(), connection.address, stream::loss);
    scope =
        new OwnerScope(owner(), held, enclosing, around == null ? null : around.traceparent)
            .enter();
    return this;
  }

  /** Runs the work and closes the hold. Work that fails leaves no value. */
  <T, E extends Throwable> T run(Work<Hold, T, E> work) throws E {
    T result;
    try {
      result = work.run(this);
    } catch (Throwable failure) {
      synchronized (this) {
        release.clearValue();
      }
      try {
        close();
      } catch (LockLostException loss) {
        // The loss matters more to the caller than whatever the work made of it.
        if (failure instanceof Exception && !(failure instanceof LockLostException)) {
          loss.initCause(failure);
          throw loss;
        }
      } catch (TallylockException other) {
        failure.addSuppressed(other);
      }
      throw failure;
    }
    close();
    return result;
  }

  /** A new exception each time: a try block cannot add one to itself as suppressed. */
  private void throwIfLost() {
    LockLostException loss = stream.loss();
    if (loss != null) {
      throw new LockLostException(loss.lock(), loss.keys(), loss.reason());
    }
  }

  private synchronized void refuseIfClosed(String what) {
    if (closed) {
      throw new TallylockException(
          ErrorCode.FAILED_PRECONDITION, "the hold is released, so " + what + " comes too late");
    }
  }
}
