package dev.tallylock.model;

import java.util.Optional;

/**
 * One key of a hold.
 *
 * @param fencingToken larger than that of any earlier ownership of the key
 * @param depth how many holds the owner has on the key, this one included
 * @param unclean the previous ownership, if it did not end by a release
 */
public record Grant(
    String key,
    long fencingToken,
    long depth,
    Mode mode,
    long version,
    Optional<String> value,
    Optional<UncleanEnd> unclean) {
  /** An ownership that expired or was revoked. */
  public record UncleanEnd(EndReason reason, String owner, long fencingToken) {}
}
