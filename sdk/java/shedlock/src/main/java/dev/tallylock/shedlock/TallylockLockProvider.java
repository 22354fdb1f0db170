package dev.tallylock.shedlock;

import dev.tallylock.Tallylock;
import dev.tallylock.TimedHold;
import dev.tallylock.error.ErrorCode;
import dev.tallylock.error.TallylockException;
import java.time.Duration;
import java.util.Collections;
import java.util.List;
import java.util.Objects;
import java.util.Optional;
import net.javacrumbs.shedlock.core.AbstractSimpleLock;
import net.javacrumbs.shedlock.core.ClockProvider;
import net.javacrumbs.shedlock.core.ExtensibleLockProvider;
import net.javacrumbs.shedlock.core.LockConfiguration;
import net.javacrumbs.shedlock.core.SimpleLock;

/**
 * ShedLock on one declared Lock, with a job's name as its key. {@code lockAtMostFor} is the TTL of
 * a timed hold, and {@code lockAtLeastFor} keeps the key closed after the release.
 */
public final class TallylockLockProvider implements ExtensibleLockProvider {
  private static final System.Logger LOG = System.getLogger(TallylockLockProvider.class.getName());
  private static final Duration MIN_TTL = Duration.ofMillis(100);

  /** A hold that is shorter than asked by more than this was cut by maxHold. */
  private static final Duration SLACK = Duration.ofSeconds(2);

  private final Tallylock client;
  private final String lock;

  /** Give the Lock {@code maxHold: 0s}, or at least the longest {@code lockAtMostFor}. */
  public TallylockLockProvider(Tallylock client, String lock) {
    this.client = Objects.requireNonNull(client, "client");
    this.lock = Objects.requireNonNull(lock, "lock");
  }

  @Override
  public Optional<SimpleLock> lock(LockConfiguration job) {
    long started = System.nanoTime();
    Optional<TimedHold> taken = client.tryAcquire(lock, job.getName(), ttlOf(job));
    if (taken.isPresent() && isCut(taken.get(), job, started)) {
      taken.get().release();
      throw tooLong(job);
    }
    return taken.map(hold -> new JobLock(job, hold));
  }

  private static Duration ttlOf(LockConfiguration job) {
    return Collections.max(List.of(job.getLockAtMostFor(), MIN_TTL));
  }

  /** ShedLock has no way to tell a job of a loss, so a job must never get less than it asked. */
  private static boolean isCut(TimedHold hold, LockConfiguration job, long started) {
    return hold.validFor()
            .plusNanos(System.nanoTime() - started)
            .plus(SLACK)
            .compareTo(job.getLockAtMostFor())
        < 0;
  }

  private TallylockException tooLong(LockConfiguration job) {
    return new TallylockException(
        ErrorCode.FAILED_PRECONDITION,
        "job \"%s\" asks for a lockAtMostFor of %s, which goes past the maxHold of Lock \"%s\"; "
                .formatted(job.getName(), job.getLockAtMostFor(), lock)
            + "give the Lock maxHold: 0s");
  }

  private final class JobLock extends AbstractSimpleLock {
    private final TimedHold hold;

    JobLock(LockConfiguration job, TimedHold hold) {
      super(job);
      this.hold = hold;
    }

    @Override
    protected void doUnlock() {
      Duration closedFor =
          Duration.between(ClockProvider.now(), lockConfiguration.getLockAtLeastUntil());
      if (!(closedFor.compareTo(Duration.ZERO) > 0 ? hold.release(closedFor) : hold.release())) {
        LOG.log(
            System.Logger.Level.WARNING,
            "job \"{0}\" lost its lock, so another run may have overlapped it",
            lockConfiguration.getName());
      }
    }

    @Override
    protected Optional<SimpleLock> doExtend(LockConfiguration longer) {
      if (ClockProvider.now().isAfter(lockConfiguration.getLockAtMostUntil())) {
        // The hold may be longer than the job's time, and an empty answer is never unlocked.
        hold.release();
        return Optional.empty();
      }
      long started = System.nanoTime();
      if (!hold.renew(ttlOf(longer))) {
        return Optional.empty();
      }
      if (isCut(hold, longer, started)) {
        throw tooLong(longer);
      }
      return Optional.of(new JobLock(longer, hold));
    }
  }
}
