package dev.tallylock.model;

import java.time.Duration;
import java.util.Optional;
import java.util.OptionalLong;

/**
 * The count of a key.
 *
 * @param used a quota's larger count, a tally's total, or the last number that a sequence gave
 * @param planRemoved whether the Counter no longer declares the plan, so that its own limit applies
 * @param resetsIn present if the Counter has a period
 */
public record Usage(
    long used,
    long bestEffort,
    long eventual,
    OptionalLong limit,
    Optional<String> plan,
    boolean planRemoved,
    Optional<Duration> resetsIn) {}
