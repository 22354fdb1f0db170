package dev.tallylock.model;

import java.time.Duration;
import java.util.Optional;
import java.util.OptionalLong;

/**
 * The answer to an add.
 *
 * @param created whether this call made the entry; empty from a sidecar too old to tell
 * @param nearLimit whether the key has used its Counter's warnAt
 * @param overLimit whether, under enforcement Observe, the limit would have refused the call
 * @param resetsIn present if the Counter has a period
 */
public record Admission(
    boolean admitted,
    long used,
    OptionalLong limit,
    Optional<Boolean> created,
    boolean nearLimit,
    boolean overLimit,
    Optional<Duration> resetsIn) {}
