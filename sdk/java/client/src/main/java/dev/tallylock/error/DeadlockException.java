package dev.tallylock.error;

import dev.tallylock.model.CycleStep;
import java.util.List;
import java.util.stream.Collectors;

/** The wait could never end. Release what you hold and start again. */
public final class DeadlockException extends LockRefusedException {
  private final transient List<CycleStep> cycle;

  public DeadlockException(String lock, String key, List<CycleStep> cycle) {
    super(
        ErrorCode.DEADLOCK,
        lock,
        key,
        "can never be granted (%s); release what you hold and start again"
            .formatted(
                cycle.stream().map(DeadlockException::describe).collect(Collectors.joining("; "))));
    this.cycle = cycle;
  }

  public List<CycleStep> cycle() {
    return cycle;
  }

  private static String describe(CycleStep step) {
    return "%s waits for %s on %s %s"
        .formatted(quote(step.owner()), quote(step.blockedBy()), step.lock(), quote(step.key()));
  }
}
