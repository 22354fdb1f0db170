package dev.tallylock;

import dev.tallylock.error.LimitReachedException;
import dev.tallylock.error.ReservationLapsedException;
import dev.tallylock.error.TallylockException;
import dev.tallylock.model.Add;
import dev.tallylock.model.Admission;
import java.time.Duration;

/** Room in a quota, for the time that its work runs. */
public final class Reservation {
  private static final Duration DEFAULT_TTL = Duration.ofMinutes(1);

  private final Counters counters;
  private final Add add;
  private final String share = OwnerScope.freshId();
  private final Admission admission;
  private volatile long amount;

  Reservation(Counters counters, Add add) {
    this.counters = counters;
    this.add = add;
    amount = add.amount();
    try {
      admission = counters.add(add.withTtl(add.ttl().orElse(DEFAULT_TTL)), share);
    } catch (TallylockException failure) {
      if (failure.getCause() instanceof InterruptedException) {
        HoldStream.daemon(this::giveBack).start();
      }
      throw failure;
    }
    if (!admission.admitted()) {
      throw new LimitReachedException(
          add.counter(),
          add.key(),
          admission.used(),
          admission.limit().orElse(0),
          admission.resetsIn().orElse(null));
    }
  }

  public Admission admission() {
    return admission;
  }

  /** What is confirmed when the work ends, if it used another amount than was reserved. */
  public void setAmount(long finalAmount) {
    amount = finalAmount;
  }

  /** Runs the work, and confirms or gives back. */
  <T, E extends Throwable> T run(Work<Reservation, T, E> work) throws E {
    T result;
    try {
      result = work.run(this);
    } catch (Throwable failure) {
      giveBack();
      throw failure;
    }
    if (!Connection.uninterruptibly(this::confirm)) {
      throw new ReservationLapsedException(add, result);
    }
    return result;
  }

  private boolean confirm() {
    boolean confirmed =
        amount == add.amount()
            ? counters.confirm(add.counter(), add.key(), add.id())
            : counters.confirm(add.counter(), add.key(), add.id(), amount);
    // The resource exists by now, so it is counted after all if there is still room.
    return confirmed
        || amount == 0
        || counters.add(Add.of(add.counter(), add.key(), add.id()).withAmount(amount)).admitted();
  }

  /** The share lapses by itself if this fails, or if the sidecar is too old to know shares. */
  private boolean giveBack() {
    try {
      return Connection.uninterruptibly(() -> counters.remove(add, true, share));
    } catch (TallylockException lapsesByItself) {
      return false;
    }
  }
}
