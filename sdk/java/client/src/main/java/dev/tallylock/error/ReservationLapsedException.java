package dev.tallylock.error;

import dev.tallylock.model.Add;

/** The work was done, but it outlasted its reservation and the room has gone to others. */
public final class ReservationLapsedException extends TallylockException {
  private final transient Object result;

  public ReservationLapsedException(Add add, Object result) {
    super(
        ErrorCode.LAPSED,
        "the reservation for %s lapsed, and key %s of Counter %s has no room left; "
                .formatted(quote(add.id()), quote(add.key()), quote(add.counter()))
            + "undo the work, and give it a longer ttl");
    this.result = result;
  }

  /** What the work returned, so that it can be undone. */
  public Object result() {
    return result;
  }
}
