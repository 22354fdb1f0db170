package dev.tallylock.model;

/** One wait of a deadlock. */
public record CycleStep(String owner, String lock, String key, String blockedBy) {}
