package dev.tallylock.error;

/** What went wrong: an outcome of ours, or the gRPC status that the sidecar gave. */
public enum ErrorCode {
  BUSY,
  TOO_SOON,
  DEADLOCK,
  LOST,
  LIMIT_REACHED,
  LAPSED,
  CANCELED,
  INVALID_ARGUMENT,
  DEADLINE_EXCEEDED,
  NOT_FOUND,
  ALREADY_EXISTS,
  PERMISSION_DENIED,
  RESOURCE_EXHAUSTED,
  FAILED_PRECONDITION,
  OUT_OF_RANGE,
  UNIMPLEMENTED,
  INTERNAL,
  UNAVAILABLE
}
