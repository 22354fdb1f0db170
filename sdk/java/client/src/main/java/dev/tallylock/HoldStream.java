package dev.tallylock;

import dev.tallylock.error.LockLostException;
import dev.tallylock.model.EndReason;
import java.time.Duration;
import java.util.concurrent.CompletableFuture;
import java.util.concurrent.ScheduledFuture;
import java.util.concurrent.ScheduledThreadPoolExecutor;
import java.util.concurrent.TimeUnit;
import tallylock.v1.Lock;

/** The stream of a granted hold, and the timer that tells how long it is valid without news. */
final class HoldStream {
  /**
   * After a pause of this process, news that has already arrived is read before the timer counts.
   */
  private static final long NEWS_FIRST_NANOS = 20_000_000;

  private static final ScheduledThreadPoolExecutor TIMER =
      new ScheduledThreadPoolExecutor(1, HoldStream::daemon);

  static {
    TIMER.setRemoveOnCancelPolicy(true);
    TIMER.setKeepAliveTime(1, TimeUnit.MINUTES);
    TIMER.allowCoreThreadTimeOut(true);
  }

  final String lock;
  final Lock.HoldResponse granted;

  /** Completed on gRPC's thread or the timer's, so nothing that blocks may depend on it. */
  final CompletableFuture<LockLostException> lost = new CompletableFuture<>();

  private final Replies<Lock.HoldResponse> replies;
  private final long sentAt;
  private long validUntil;
  private ScheduledFuture<?> timer;
  private EndReason end;
  private boolean stopped;

  HoldStream(
      String lock, Lock.HoldResponse granted, Replies<Lock.HoldResponse> replies, long sentAt) {
    this.lock = lock;
    this.granted = granted;
    this.replies = replies;
    this.sentAt = sentAt;
    this.validUntil = sentAt;
  }

  static Thread daemon(Runnable task) {
    Thread thread = new Thread(task, "tallylock");
    thread.setDaemon(true);
    return thread;
  }

  /** Whether work may start on the grant, which can arrive after its validity. */
  boolean start() {
    hear(granted);
    // The sidecar frees the key as soon as it sees the stream go, so no validity remains.
    replies.listen(this::hear, () -> end(EndReason.DISCONNECTED));
    if (validFor().isZero()) {
      lose(EndReason.EXPIRED);
    }
    watchTime(false);
    return loss() == null;
  }

  /** Null while there is none. */
  LockLostException loss() {
    return lost.getNow(null);
  }

  LockLostException lose(EndReason reason) {
    lost.complete(
        new LockLostException(
            lock, granted.getGrantsList().stream().map(Lock.Grant::getKey).toList(), reason));
    return loss();
  }

  synchronized Duration validFor() {
    return Duration.ofNanos(
        stopped || lost.isDone() ? 0 : Math.max(0, validUntil - System.nanoTime()));
  }

  /** How the stream ended, or null. */
  synchronized EndReason endReason() {
    return end;
  }

  /** Marks the end of the work, and gives the validity that was left. */
  synchronized Duration stop() {
    Duration left = validFor();
    stopped = true;
    if (timer != null) {
      timer.cancel(false);
    }
    return left;
  }

  void hangUp() {
    replies.cancel();
  }

  private synchronized void hear(Lock.HoldResponse news) {
    if (news.getEndedValue() != 0) {
      end(Wire.read(news.getEnded()));
      return;
    }
    // Counted from the call's start, so that a delay cannot stretch it.
    long until =
        sentAt + Wire.read(news.getElapsed()).plus(Wire.read(news.getValidFor())).toNanos();
    if (until - validUntil > 0) {
      validUntil = until;
    }
  }

  private synchronized void end(EndReason reason) {
    if (end == null) {
      end = reason;
    }
    if (!stopped) {
      lose(end);
    }
  }

  private synchronized void watchTime(boolean newsRead) {
    if (stopped || lost.isDone()) {
      return;
    }
    long left = validUntil - System.nanoTime();
    if (left > 0) {
      timer = TIMER.schedule(() -> watchTime(false), left, TimeUnit.NANOSECONDS);
    } else if (-left > NEWS_FIRST_NANOS && !newsRead) {
      timer = TIMER.schedule(() -> watchTime(true), NEWS_FIRST_NANOS, TimeUnit.NANOSECONDS);
    } else {
      lose(EndReason.EXPIRED);
    }
  }
}
