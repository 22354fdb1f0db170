package dev.tallylock.model;

import java.util.Optional;
import java.util.OptionalLong;

/** One key of a quota. */
public record KeyUsage(
    String key, long used, OptionalLong limit, Optional<String> plan, boolean planRemoved) {}
