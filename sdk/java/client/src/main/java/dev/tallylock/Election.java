package dev.tallylock;

import dev.tallylock.error.ErrorCode;
import dev.tallylock.error.LockLostException;
import dev.tallylock.error.TallylockException;
import dev.tallylock.error.TooSoonException;
import java.time.Duration;
import java.util.List;
import java.util.Set;

/** One candidate's campaign. */
record Election(Connection connection, String lock, String key, String name) {
  private static final System.Logger LOG = System.getLogger(Election.class.getName());

  /** What mends itself. Anything else, such as an undeclared Lock, ends the campaign. */
  private static final Set<ErrorCode> PASSING =
      Set.of(
          ErrorCode.LOST,
          ErrorCode.TOO_SOON,
          ErrorCode.UNAVAILABLE,
          ErrorCode.DEADLINE_EXCEEDED,
          ErrorCode.RESOURCE_EXHAUSTED);

  <T, E extends Throwable> T campaign(Work<Hold, T, E> work) throws E {
    while (true) {
      Hold hold = win();
      try {
        return hold.run(work);
      } catch (LockLostException loss) {
        if (!hold.isLost()) {
          throw loss;
        }
        if (loss.getCause() instanceof InterruptedException) {
          Thread.currentThread().interrupt();
        }
        LOG.log(System.Logger.Level.WARNING, loss::getMessage);
      }
    }
  }

  private Hold win() {
    while (true) {
      // An owner for each term: candidates that share a trace must not re-enter.
      String owner = name + "/" + OwnerScope.freshId().substring(20);
      try {
        return new Acquiring(
                connection,
                lock,
                List.of(key),
                LockOptions.defaults().owner(owner).waitFor(LockOptions.FOREVER))
            .take();
      } catch (TallylockException failure) {
        if (!PASSING.contains(failure.code())) {
          throw failure;
        }
        LOG.log(System.Logger.Level.WARNING, failure::getMessage);
        long closed = failure instanceof TooSoonException soon ? soon.retryAfter().toSeconds() : 0;
        Connection.sleep(Duration.ofSeconds(Math.min(Math.max(closed, 1), 60)));
      }
    }
  }
}
