package dev.tallylock;

import com.google.protobuf.InvalidProtocolBufferException;
import com.google.protobuf.Message;
import com.google.protobuf.Parser;
import dev.tallylock.error.ErrorCode;
import dev.tallylock.error.TallylockException;
import dev.tallylock.model.CycleStep;
import dev.tallylock.model.EndReason;
import dev.tallylock.model.Grant;
import dev.tallylock.model.Holder;
import dev.tallylock.model.KeyState;
import dev.tallylock.model.Mode;
import java.time.Duration;
import java.util.LinkedHashMap;
import java.util.List;
import java.util.Map;
import java.util.Optional;
import tallylock.v1.Lock;

/** Between the proto's messages and the client's plain values. */
final class Wire {
  private Wire() {}

  static TallylockException invalid(String message) {
    return new TallylockException(ErrorCode.INVALID_ARGUMENT, message);
  }

  /** On the wire half a surrogate pair would become "?", which makes different keys the same. */
  static String text(String name, String value) {
    if (value == null) {
      throw invalid(name + " is null; give a string");
    }
    if (value.codePoints().anyMatch(point -> Character.getType(point) == Character.SURROGATE)) {
      throw invalid(name + " has half a surrogate pair; give well-formed Unicode");
    }
    return value;
  }

  static Duration notNegative(String name, Duration value) {
    if (value == null || value.isNegative()) {
      throw invalid(name + " is " + value + "; give a duration of 0 or more");
    }
    return value;
  }

  static com.google.protobuf.Duration duration(String name, Duration value) {
    notNegative(name, value);
    return com.google.protobuf.Duration.newBuilder()
        .setSeconds(value.getSeconds())
        .setNanos(value.getNano())
        .build();
  }

  static Duration read(com.google.protobuf.Duration message) {
    return Duration.ofSeconds(message.getSeconds(), message.getNanos());
  }

  static Grant read(Lock.Grant grant) {
    Lock.UncleanEnd end = grant.getUnclean();
    var unclean =
        new Grant.UncleanEnd(read(end.getReason()), end.getOwner(), end.getFencingToken());
    return new Grant(
        grant.getKey(),
        grant.getFencingToken(),
        grant.getDepth(),
        read(grant.getMode()),
        grant.getVersion(),
        when(grant.hasValue(), grant.getValue()),
        when(grant.hasUnclean(), unclean));
  }

  static Holder read(Lock.Holder holder) {
    return new Holder(
        holder.getOwner(),
        holder.getFencingToken(),
        read(holder.getMode()),
        holder.getDepth(),
        holder.getPermits(),
        List.copyOf(holder.getPodsList()),
        read(holder.getAge()),
        holder.getExpired());
  }

  static CycleStep read(Lock.CycleStep step) {
    return new CycleStep(step.getOwner(), step.getLock(), step.getKey(), step.getBlockedBy());
  }

  static KeyState read(Lock.KeyState state) {
    return new KeyState(
        state.getHoldersList().stream().map(Wire::read).toList(),
        state.getWaitersList().stream().map(Lock.Waiter::getOwner).toList(),
        state.getVersion(),
        when(state.hasValue(), state.getValue()),
        read(state.getClosedFor()));
  }

  static EndReason read(Lock.EndReason reason) {
    return switch (reason) {
      case END_REASON_RELEASED -> EndReason.RELEASED;
      case END_REASON_MAX_HOLD -> EndReason.MAX_HOLD;
      case END_REASON_REVOKED -> EndReason.REVOKED;
      case END_REASON_SHUTDOWN -> EndReason.SHUTDOWN;
      default -> EndReason.EXPIRED;
    };
  }

  static Mode read(Lock.LockMode mode) {
    return switch (mode) {
      case LOCK_MODE_SHARED -> Mode.SHARED;
      case LOCK_MODE_INTENT_EXCLUSIVE -> Mode.INTENT_EXCLUSIVE;
      case LOCK_MODE_INTENT_SHARED -> Mode.INTENT_SHARED;
      default -> Mode.EXCLUSIVE;
    };
  }

  /** A guard's item as plain maps. Its leaves are strings and booleans. */
  static Map<String, Object> read(com.google.protobuf.Struct struct) {
    Map<String, Object> fields = new LinkedHashMap<>();
    struct.getFieldsMap().forEach((name, value) -> fields.put(name, read(value)));
    return fields;
  }

  private static Object read(com.google.protobuf.Value value) {
    return switch (value.getKindCase()) {
      case STRUCT_VALUE -> read(value.getStructValue());
      case LIST_VALUE -> value.getListValue().getValuesList().stream().map(Wire::read).toList();
      case BOOL_VALUE -> value.getBoolValue();
      default -> value.getStringValue();
    };
  }

  /** Reads a message as another that has the same fields, with the same numbers. */
  static <T> T as(Parser<T> other, Message message) {
    try {
      return other.parseFrom(message.toByteString());
    } catch (InvalidProtocolBufferException mismatch) {
      throw new IllegalStateException(mismatch);
    }
  }

  static <T> Optional<T> when(boolean present, T value) {
    return present ? Optional.of(value) : Optional.empty();
  }
}
