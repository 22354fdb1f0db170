package dev.tallylock.model;

import java.time.Duration;
import java.util.Optional;

/** One resource that a quota counts. It has {@code lapsesIn} while it is a reservation. */
public record Entry(String id, long amount, Optional<Duration> lapsesIn) {}
