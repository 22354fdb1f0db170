package dev.tallylock;

import java.net.URLDecoder;
import java.net.URLEncoder;
import java.nio.charset.StandardCharsets;
import java.util.Arrays;
import java.util.Collection;
import java.util.LinkedHashMap;
import java.util.List;
import java.util.Locale;
import java.util.Map;
import java.util.Optional;
import java.util.concurrent.Callable;
import java.util.function.Function;
import java.util.function.UnaryOperator;
import java.util.regex.Matcher;
import java.util.regex.Pattern;
import java.util.stream.Stream;

/** Who is asking: the owner of the thread's work, or else the active trace. */
public final class Owners {
  private static final String OWNER_HEADER = "tallylock-owner";
  private static final String HOLD_HEADER = "tallylock-hold";
  private static final String TRACE_HEADER = "traceparent";
  private static final int MAX_OWNER_BYTES = 128;

  /** Servers refuse long headers, and the id of a large batch can be very long. */
  private static final Pattern HOLD = Pattern.compile("[\\w.-]{1,4096}");

  private static final Pattern TRACE_ID = Pattern.compile("(?!0{32})[\\da-f]{32}");
  private static final Pattern TRACEPARENT =
      Pattern.compile(
          "(?:00(?!.{54})|(?!00|ff)[\\da-f]{2})-("
              + TRACE_ID
              + ")-(?!0{16})[\\da-f]{16}-[\\da-f]{2}(?:-[ -~]*)?");

  private Owners() {}

  /** The owner that a call made here would use. Without one, each call gets its own. */
  public static Optional<String> current() {
    return Optional.ofNullable(OwnerScope.current()).map(scope -> scope.owner);
  }

  /** Makes this the owner of the thread until the scope is closed. */
  public static OwnerScope as(String owner) {
    if (Wire.text("owner", owner).isEmpty()) {
      throw Wire.invalid("owner is empty; give a name");
    }
    return new OwnerScope(owner, null, OwnerScope.enclosingFor(owner), null).enter();
  }

  /**
   * Like {@link #as}, with the owner that a request's headers name, or else a fresh one.
   *
   * @param headers gives all the values of a header, by its name in lower case, or null
   */
  public static OwnerScope from(Function<String, ? extends Collection<String>> headers) {
    List<String> parents = values(headers.apply(TRACE_HEADER));
    Optional<String> traceId = agreed(parents, Owners::readTraceId);
    Optional<String> active =
        Optional.ofNullable(Tracing.active())
            .filter(span -> !span.ended())
            .map(Tracing.ActiveSpan::traceId);
    String owner =
        agreed(values(headers.apply(OWNER_HEADER)), Owners::readOwner)
            .or(() -> traceId)
            .or(() -> active)
            .orElseGet(OwnerScope::freshId);
    String enclosing =
        agreed(values(headers.apply(HOLD_HEADER)), id -> id)
            .filter(HOLD.asMatchPredicate())
            .orElse("");
    return new OwnerScope(owner, null, enclosing, traceId.isPresent() ? parents.get(0) : null)
        .serve();
  }

  /** The headers that make the next service the same owner. Empty when there is no owner. */
  public static Map<String, String> headers() {
    Map<String, String> headers = new LinkedHashMap<>();
    OwnerScope scope = OwnerScope.current();
    if (scope == null) {
      return headers;
    }
    // Also when it is the trace id, since instrumentation or a proxy may replace traceparent.
    headers.put(OWNER_HEADER, encode(scope.owner));
    String traceparent = OwnerScope.currentTraceparent();
    if (traceparent != null) {
      headers.put(TRACE_HEADER, traceparent);
    } else if (TRACE_ID.matcher(scope.owner).matches()) {
      headers.put(
          TRACE_HEADER, "00-%s-%s-00".formatted(scope.owner, OwnerScope.freshId().substring(16)));
    }
    List<OwnerScope.Held> around = scope.holdsAround();
    Stream<OwnerScope.Held> lost = around.stream().filter(held -> held.loss().get() != null);
    Stream<String> own = Stream.concat(lost, around.stream().limit(1)).map(OwnerScope.Held::id);
    Stream.concat(own, Stream.of(scope.enclosing))
        .filter(HOLD.asMatchPredicate())
        .findFirst()
        .ifPresent(id -> headers.put(HOLD_HEADER, id));
    return headers;
  }

  /** Lets a task on another thread share the current owner, for as long as that lasts here. */
  public static <T> Callable<T> wrap(Callable<T> task) {
    OwnerScope captured = OwnerScope.CURRENT.get();
    return () -> {
      OwnerScope previous = OwnerScope.CURRENT.get();
      OwnerScope.CURRENT.set(captured);
      try {
        return task.call();
      } finally {
        OwnerScope.CURRENT.set(previous);
      }
    };
  }

  private static List<String> values(Collection<String> lines) {
    return lines == null
        ? List.of()
        : lines.stream()
            .flatMap(line -> Arrays.stream(line.split(",", -1)))
            .map(String::strip)
            .toList();
  }

  /** A repeated header counts if its values say the same. A malformed one reads as "". */
  private static Optional<String> agreed(List<String> values, UnaryOperator<String> read) {
    List<String> meanings = values.stream().map(read).distinct().toList();
    return meanings.stream()
        .filter(meaning -> meanings.size() == 1 && !meaning.isEmpty())
        .findAny();
  }

  private static String readTraceId(String header) {
    Matcher match = TRACEPARENT.matcher(header);
    return match.matches() ? match.group(1) : "";
  }

  private static String readOwner(String header) {
    try {
      String owner = URLDecoder.decode(header.replace("+", "%2B"), StandardCharsets.UTF_8);
      // The decoder puts a replacement character in the place of bytes that are not UTF-8.
      boolean mangled =
          count(encode(owner), "%EF%BF%BD") != count(header.toUpperCase(Locale.ROOT), "%EF%BF%BD");
      return mangled || owner.getBytes(StandardCharsets.UTF_8).length > MAX_OWNER_BYTES
          ? ""
          : owner;
    } catch (IllegalArgumentException malformed) {
      return "";
    }
  }

  private static int count(String text, String part) {
    return text.split(part, -1).length - 1;
  }

  private static String encode(String owner) {
    return URLEncoder.encode(owner, StandardCharsets.UTF_8).replace("+", "%20");
  }
}
