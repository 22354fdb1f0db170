package dev.tallylock.conformance;

import com.google.gson.annotations.SerializedName;
import dev.tallylock.model.Add;
import java.time.Duration;
import java.util.List;
import java.util.Map;
import java.util.Optional;

record Command(
    String task,
    String op,
    String address,
    Long retryMs,
    String lock,
    String key,
    List<String> keys,
    @SerializedName("try") boolean tries,
    Long waitMs,
    String mode,
    Long permits,
    Boolean reentrant,
    String owner,
    Map<String, String> headers,
    String traceId,
    String value,
    long ms,
    int terms,
    String until,
    boolean fail,
    String counter,
    String id,
    Long amount,
    Long ttlMs,
    String plan,
    Long limit,
    String at,
    long deadlineMs,
    Long cancelMs,
    boolean gzip,
    boolean keepalive) {
  Add add() {
    return new Add(
        counter,
        key,
        id,
        amount == null ? 1 : amount,
        Optional.ofNullable(ttlMs).map(Duration::ofMillis));
  }
}
