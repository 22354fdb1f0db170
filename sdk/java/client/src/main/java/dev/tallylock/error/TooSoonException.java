package dev.tallylock.error;

import java.time.Duration;

/** The key is closed, by minInterval, lockDelay or its last release. */
public final class TooSoonException extends LockRefusedException {
  private final Duration retryAfter;

  public TooSoonException(String lock, String key, Duration retryAfter) {
    super(ErrorCode.TOO_SOON, lock, key, "stays closed for another " + seconds(retryAfter));
    this.retryAfter = retryAfter;
  }

  public Duration retryAfter() {
    return retryAfter;
  }
}
