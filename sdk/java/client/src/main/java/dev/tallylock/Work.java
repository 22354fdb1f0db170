package dev.tallylock;

/** What runs under a hold or a reservation, and is given that. Its exceptions pass through. */
@FunctionalInterface
public interface Work<A, T, E extends Throwable> {
  T run(A given) throws E;
}
