package dev.tallylock.model;

import java.time.Duration;
import java.util.List;
import java.util.Optional;

/** A key as any process can see it. {@code waiters} has their owners, in the order of the line. */
public record KeyState(
    List<Holder> holders,
    List<String> waiters,
    long version,
    Optional<String> value,
    Duration closedFor) {}
