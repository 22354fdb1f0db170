package dev.tallylock.model;

import java.time.Duration;
import java.util.Optional;

/** One resource to count. With a {@code ttl}, it is a reservation that lapses unless confirmed. */
public record Add(String counter, String key, String id, long amount, Optional<Duration> ttl) {
  public static Add of(String counter, String key, String id) {
    return new Add(counter, key, id, 1, Optional.empty());
  }

  public Add withAmount(long newAmount) {
    return new Add(counter, key, id, newAmount, ttl);
  }

  public Add withTtl(Duration newTtl) {
    return new Add(counter, key, id, amount, Optional.of(newTtl));
  }
}
