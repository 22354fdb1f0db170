package dev.tallylock.error;

import java.time.Duration;
import java.util.Optional;

/** A quota has no room. */
public final class LimitReachedException extends TallylockException {
  private final long used;
  private final long limit;
  private final Duration resetsIn;

  public LimitReachedException(
      String counter, String key, long used, long limit, Duration resetsIn) {
    super(
        ErrorCode.LIMIT_REACHED,
        "key %s of Counter %s has no room: %s of %s used"
            .formatted(quote(key), quote(counter), used, limit));
    this.used = used;
    this.limit = limit;
    this.resetsIn = resetsIn;
  }

  public long used() {
    return used;
  }

  public long limit() {
    return limit;
  }

  /** Present if the Counter has a period. */
  public Optional<Duration> resetsIn() {
    return Optional.ofNullable(resetsIn);
  }
}
