package dev.tallylock;

import dev.tallylock.error.LockBusyException;
import dev.tallylock.error.TooSoonException;
import dev.tallylock.model.Add;
import dev.tallylock.model.KeyState;
import java.time.Duration;
import java.util.Collections;
import java.util.List;
import java.util.Objects;
import java.util.Optional;
import java.util.stream.Stream;
import tallylock.v1.Lock;
import tallylock.v1.LockServiceGrpc;

/**
 * One connection to a sidecar, for any number of threads. It opens on first use. An interrupt ends
 * a wait with {@link ErrorCode#CANCELED}, and leaves the thread's flag set.
 */
public final class Tallylock implements AutoCloseable {
  private final Connection connection;
  private final Counters counters;

  /** A client of the sidecar at {@code TALLYLOCK_ADDRESS}, or else 127.0.0.1:7420. */
  public Tallylock() {
    this(null, null);
  }

  /** A client of the sidecar at {@code HOST:PORT} or {@code unix:PATH}. */
  public Tallylock(String address) {
    this(address, null);
  }

  /**
   * A client whose calls keep trying for {@code retryFor} while the sidecar is unavailable. Null
   * gives the default of either argument.
   */
  public Tallylock(String address, Duration retryFor) {
    String target =
        Stream.of(address, System.getenv("TALLYLOCK_ADDRESS"))
            .filter(given -> given != null && !given.isEmpty())
            .findFirst()
            .orElse("127.0.0.1:7420");
    connection = new Connection(target, retryFor);
    counters = new Counters(connection);
  }

  /** Takes a hold that lasts until it is closed. */
  public Hold lock(String lock, String key) {
    return lock(lock, key, LockOptions.defaults());
  }

  public Hold lock(String lock, String key, LockOptions options) {
    return lock(lock, Collections.singletonList(key), options);
  }

  /** The keys are granted all together or not at all. */
  public Hold lock(String lock, List<String> keys) {
    return lock(lock, keys, LockOptions.defaults());
  }

  public Hold lock(String lock, List<String> keys, LockOptions options) {
    return new Acquiring(connection, lock, keys, options).take().lendOwner();
  }

  /** Like {@code lock}, but by default it tries once, and a busy or closed key gives nothing. */
  public Optional<Hold> tryLock(String lock, String key) {
    return tryLock(lock, Collections.singletonList(key), LockOptions.defaults());
  }

  public Optional<Hold> tryLock(String lock, List<String> keys, LockOptions options) {
    try {
      return Optional.of(
          lock(lock, keys, options.wait == null ? options.waitFor(Duration.ZERO) : options));
    } catch (LockBusyException | TooSoonException refused) {
      return Optional.empty();
    }
  }

  /** Runs the work under a hold. If that does not last, it throws {@link LockLostException}. */
  public <T, E extends Throwable> T withLock(String lock, String key, Work<Hold, T, E> work)
      throws E {
    return lock(lock, key).run(work);
  }

  public <T, E extends Throwable> T withLock(
      String lock, List<String> keys, LockOptions options, Work<Hold, T, E> work) throws E {
    return lock(lock, keys, options).run(work);
  }

  /** Tries once for a hold that outlives this process. A busy or closed key gives nothing. */
  public Optional<TimedHold> tryAcquire(String lock, String key, Duration ttl) {
    return TimedHold.tryTake(connection, lock, key, ttl);
  }

  /**
   * Stands for election, and runs the work for each term as leader. The work must return once the
   * hold is lost, and the campaign then goes on. It ends when the work ends of its own accord.
   *
   * @param name what watchers see in front of the "/" in the leader's owner
   */
  public <T, E extends Throwable> T lead(
      String lock, String key, String name, Work<Hold, T, E> work) throws E {
    return new Election(connection, lock, Wire.text("key", key), Wire.text("name", name))
        .campaign(work);
  }

  /**
   * Reserves room for one resource, runs the work, and confirms. If the work throws, this call's
   * share is given back. A full quota throws {@link LimitReachedException}.
   */
  public <T, E extends Throwable> T withQuota(
      String counter, String key, String id, Work<Reservation, T, E> work) throws E {
    return withQuota(Add.of(counter, key, id), work);
  }

  /**
   * The same with an amount, or a TTL other than a minute, after which a dead process's share
   * lapses.
   */
  public <T, E extends Throwable> T withQuota(Add add, Work<Reservation, T, E> work) throws E {
    return new Reservation(counters, add).run(work);
  }

  public Counters counters() {
    return counters;
  }

  /** One key's holders, waiters and value. */
  public KeyState inspect(String lock, String key) {
    var request =
        Lock.InspectRequest.newBuilder()
            .setLock(Wire.text("lock", lock))
            .setKey(Wire.text("key", key));
    return Wire.read(
        connection.call(LockServiceGrpc.getInspectMethod(), request.build()).getState());
  }

  /** The key's state: now, at each change, and after a reconnection. Close the stream to end it. */
  public Stream<KeyState> watch(String lock, String key) {
    Watching watching = new Watching(connection, lock, key);
    return Stream.generate(watching).takeWhile(Objects::nonNull).onClose(watching::close);
  }

  /** Ends what is left of a key's minInterval or lockDelay. False if it was open. */
  public boolean reopen(String lock, String key) {
    var request =
        Lock.ReopenRequest.newBuilder()
            .setLock(Wire.text("lock", lock))
            .setKey(Wire.text("key", key));
    // Sent again, it could reopen the key after a later run has closed it.
    return connection
        .callOnce(LockServiceGrpc.getReopenMethod(), request.build(), "reopen")
        .getReopened();
  }

  /** Ends one ownership by force. False if it had ended. The reason goes into the log. */
  public boolean revoke(String lock, String key, long fencingToken, String reason) {
    var request =
        Lock.RevokeRequest.newBuilder()
            .setLock(Wire.text("lock", lock))
            .setKey(Wire.text("key", key))
            .setFencingToken(fencingToken)
            .setReason(Wire.text("reason", reason));
    // Sent again, it would report that nothing was there to revoke.
    return connection
            .callOnce(LockServiceGrpc.getRevokeMethod(), request.build(), null)
            .getRevokedCount()
        > 0;
  }

  /** Ends the connection, and with it this client's waits, watches and holds. */
  @Override
  public void close() {
    connection.close();
  }
}
