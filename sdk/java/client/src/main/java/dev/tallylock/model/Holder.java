package dev.tallylock.model;

import java.time.Duration;
import java.util.List;

/** One ownership of a key. It is {@code expired} if it has lapsed and nobody has come since. */
public record Holder(
    String owner,
    long fencingToken,
    Mode mode,
    long depth,
    long permits,
    List<String> pods,
    Duration age,
    boolean expired) {}
