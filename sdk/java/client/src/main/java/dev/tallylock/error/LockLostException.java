package dev.tallylock.error;

import dev.tallylock.model.EndReason;
import java.util.List;

/** A hold did not last. Its cause is the failure of the work, if there was one. */
public final class LockLostException extends TallylockException {
  private final String lock;
  private final List<String> keys;
  private final EndReason reason;

  public LockLostException(String lock, List<String> keys, EndReason reason) {
    super(
        ErrorCode.LOST,
        "lost the hold on %s of Lock %s: %s"
            .formatted(
                keys.size() == 1 ? "key " + quote(keys.get(0)) : keys.size() + " keys",
                quote(lock),
                reason.explanation()));
    this.lock = lock;
    this.keys = List.copyOf(keys);
    this.reason = reason;
  }

  public String lock() {
    return lock;
  }

  public List<String> keys() {
    return keys;
  }

  public EndReason reason() {
    return reason;
  }
}
