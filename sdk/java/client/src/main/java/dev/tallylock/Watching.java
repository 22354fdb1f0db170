package dev.tallylock;

import dev.tallylock.error.ErrorCode;
import dev.tallylock.error.TallylockException;
import dev.tallylock.model.KeyState;
import java.util.function.Supplier;
import tallylock.v1.Lock;
import tallylock.v1.LockServiceGrpc;

/** Follows one key, across reconnections. */
final class Watching implements Supplier<KeyState> {
  private final Connection connection;
  private final Lock.WatchRequest request;
  private volatile Replies<Lock.WatchResponse> replies;
  private volatile boolean closed;

  Watching(Connection connection, String lock, String key) {
    this.connection = connection;
    request =
        Lock.WatchRequest.newBuilder()
            .setLock(Wire.text("lock", lock))
            .setKey(Wire.text("key", key))
            .build();
  }

  /** Null once it is closed. */
  @Override
  public KeyState get() {
    if (replies != null && !closed) {
      try {
        return Wire.read(connection.next(replies, LockOptions.FOREVER).getState());
      } catch (TallylockException failure) {
        if (failure.code() != ErrorCode.UNAVAILABLE) {
          throw failure;
        }
      }
    }
    return connection.retry(
        () ->
            subscribe()
                ? Wire.read(connection.next(replies, Connection.TIMEOUT).getState())
                : null);
  }

  synchronized void close() {
    closed = true;
    if (replies != null) {
      replies.cancel();
    }
  }

  private synchronized boolean subscribe() {
    if (!closed) {
      replies = connection.start(LockServiceGrpc.getWatchMethod(), request);
    }
    return !closed;
  }
}
