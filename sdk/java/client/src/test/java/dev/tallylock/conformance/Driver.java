package dev.tallylock.conformance;

import com.google.gson.Gson;
import com.google.gson.GsonBuilder;
import dev.tallylock.Counters;
import dev.tallylock.Hold;
import dev.tallylock.LockOptions;
import dev.tallylock.Owners;
import dev.tallylock.Tallylock;
import dev.tallylock.error.DeadlockException;
import dev.tallylock.error.LimitReachedException;
import dev.tallylock.error.LockBusyException;
import dev.tallylock.error.LockLostException;
import dev.tallylock.error.SidecarTooOldException;
import dev.tallylock.error.SidecarUnreachableException;
import dev.tallylock.error.TallylockException;
import dev.tallylock.error.TooSoonException;
import dev.tallylock.model.Add;
import dev.tallylock.model.Admission;
import dev.tallylock.model.Entry;
import dev.tallylock.model.Grant;
import dev.tallylock.model.Usage;
import io.opentelemetry.api.trace.Span;
import io.opentelemetry.api.trace.SpanContext;
import io.opentelemetry.api.trace.TraceFlags;
import io.opentelemetry.api.trace.TraceState;
import java.io.BufferedReader;
import java.io.InputStreamReader;
import java.nio.charset.StandardCharsets;
import java.time.Duration;
import java.time.Instant;
import java.util.Collections;
import java.util.HashMap;
import java.util.List;
import java.util.Locale;
import java.util.Map;
import java.util.TreeMap;
import java.util.concurrent.BlockingQueue;
import java.util.concurrent.Executors;
import java.util.concurrent.LinkedBlockingQueue;
import java.util.concurrent.atomic.AtomicInteger;

/** The Java client's driver. test/sdk/drivers.ts describes the exchange. */
public final class Driver {
  private static final Gson JSON = new GsonBuilder().serializeNulls().create();
  private static final Map<String, Object> DONE = Map.of();

  private final BlockingQueue<Command> mail = new LinkedBlockingQueue<>();
  private final String name;
  private String address;
  private Tallylock client;

  private Driver(String name) {
    this.name = name;
    Executors.newSingleThreadExecutor().submit(() -> block(null, null));
  }

  public static void main(String[] arguments) {
    Map<String, Driver> tasks = new HashMap<>();
    new BufferedReader(new InputStreamReader(System.in, StandardCharsets.UTF_8))
        .lines()
        .map(line -> JSON.fromJson(line, Command.class))
        .forEach(command -> tasks.computeIfAbsent(command.task(), Driver::new).mail.add(command));
    System.exit(0);
  }

  private void reply(Map<String, ?> fields) {
    Map<String, Object> line = new HashMap<>(fields);
    line.put("task", name);
    System.out.writeBytes((JSON.toJson(line) + "\n").getBytes(StandardCharsets.UTF_8));
  }

  private Map<String, ?> block(Map<String, ?> entered, Hold hold) throws InterruptedException {
    if (entered != null) {
      reply(entered);
    }
    Command command;
    while (!(command = mail.take()).op().equals("leave")) {
      try {
        reply(run(command, hold));
      } catch (RuntimeException failure) {
        reply(describe(failure));
      }
    }
    if (command.fail()) {
      throw new IllegalStateException("the work failed");
    }
    return DONE;
  }

  private Map<String, ?> run(Command c, Hold hold) throws InterruptedException {
    switch (c.op()) {
      case "connect" -> {
        address = c.address();
        client =
            new Tallylock(address, c.retryMs() == null ? null : Duration.ofMillis(c.retryMs()));
      }
      case "lock" -> {
        return lock(c);
      }
      case "own" -> {
        try (var scope = Owners.as(c.owner())) {
          block(DONE, null);
        }
      }
      case "serve" -> {
        Map<String, List<String>> headers = new TreeMap<>(String.CASE_INSENSITIVE_ORDER);
        c.headers().forEach((header, value) -> headers.put(header, List.of(value)));
        try (var scope = Owners.from(headers::get)) {
          block(DONE, null);
        }
      }
      case "trace" -> {
        var span =
            SpanContext.create(
                c.traceId(), "1".repeat(16), TraceFlags.getSampled(), TraceState.getDefault());
        try (var scope = Span.wrap(span).makeCurrent()) {
          block(DONE, null);
        }
      }
      case "headers" -> {
        return Map.of("headers", Owners.headers());
      }
      case "setValue" -> hold.setValue(c.value());
      case "setClosedFor" -> hold.setClosedFor(Duration.ofMillis(c.ms()));
      case "publish" -> hold.publish(c.value());
      case "guard" -> {
        return Map.of("items", hold.guard());
      }
      case "awaitLoss" -> {
        return Map.of(
            "reason", lower(hold.onLoss().join().reason()), "at", System.currentTimeMillis());
      }
      case "lead" -> {
        AtomicInteger terms = new AtomicInteger(c.terms());
        client.lead(
            c.lock(),
            c.key(),
            "java",
            term -> {
              reply(granted(term));
              return terms.decrementAndGet() > 0 && term.awaitLoss(LockOptions.FOREVER);
            });
      }
      case "watch" -> {
        try (var states = client.watch(c.lock(), c.key())) {
          states
              .map(state -> state.value().orElse(null))
              .takeWhile(value -> !c.until().equals(value))
              .forEach(value -> reply(Collections.singletonMap("value", value)));
        }
      }
      case "reopen" -> {
        return Map.of("reopened", client.reopen(c.lock(), c.key()));
      }
      case "wire" -> {
        return OnTheWire.acquire(address, c);
      }
      default -> {
        return count(c, client.counters());
      }
    }
    return DONE;
  }

  private Map<String, ?> lock(Command c) throws InterruptedException {
    LockOptions options = LockOptions.defaults();
    options = c.waitMs() == null ? options : options.waitFor(Duration.ofMillis(c.waitMs()));
    options = c.mode() == null ? options : options.shared();
    options = c.permits() == null ? options : options.permits(c.permits());
    options = c.reentrant() == null ? options : options.notReentrant();
    options = c.owner() == null ? options : options.owner(c.owner());
    if (!c.tries()) {
      return client.withLock(c.lock(), c.keys(), options, hold -> block(granted(hold), hold));
    }
    try (Hold hold = client.tryLock(c.lock(), c.keys(), options).orElse(null)) {
      return hold == null ? Map.of("refused", true) : block(granted(hold), hold);
    }
  }

  private Map<String, ?> count(Command c, Counters counters) throws InterruptedException {
    return switch (c.op()) {
      case "quota" -> client.withQuota(c.add(), reservation -> block(DONE, null));
      case "add" -> fields(counters.add(c.add()));
      case "confirm" ->
          Map.of(
              "confirmed",
              c.amount() == null
                  ? counters.confirm(c.counter(), c.key(), c.id())
                  : counters.confirm(c.counter(), c.key(), c.id(), c.amount()));
      case "remove" -> Map.of("removed", counters.remove(c.counter(), c.key(), c.id()));
      case "get" ->
          fields(counters.get(c.counter(), c.key(), c.at() == null ? null : Instant.parse(c.at())));
      case "resize" -> fields(counters.resize(c.counter(), c.key(), c.id(), c.amount()));
      case "keys" -> Map.of("keys", counters.keys(c.counter()).map(usage -> usage.key()).toList());
      case "addAll" -> {
        var outcome =
            counters.addAll(c.keys().stream().map(id -> Add.of(c.counter(), c.key(), id)).toList());
        yield Map.of("admitted", outcome.admitted(), "results", outcome.results().size());
      }
      case "setLimit" -> {
        if (c.plan() != null) {
          yield fields(counters.setPlan(c.counter(), c.key(), c.plan()));
        }
        yield fields(
            c.limit() == null
                ? counters.clearLimit(c.counter(), c.key())
                : counters.setLimit(c.counter(), c.key(), c.limit()));
      }
      case "entries" ->
          Map.of("ids", counters.entries(c.counter(), c.key()).map(Entry::id).toList());
      case "next" -> Map.of("first", counters.next(c.counter(), c.key(), c.amount()));
      case "increment" -> {
        counters.increment(c.counter(), c.key(), c.amount());
        yield DONE;
      }
      default -> throw new IllegalArgumentException("unknown command " + c.op());
    };
  }

  private static Map<String, ?> fields(Admission admission) {
    return Map.of(
        "admitted",
        admission.admitted(),
        "used",
        admission.used(),
        "nearLimit",
        admission.nearLimit(),
        "resetsInMs",
        admission.resetsIn().map(Duration::toMillis).orElse(-1L));
  }

  private static Map<String, ?> fields(Usage usage) {
    Map<String, Object> fields = new HashMap<>(Map.of("used", usage.used()));
    usage.plan().ifPresent(plan -> fields.put("plan", plan));
    usage.resetsIn().ifPresent(left -> fields.put("resetsInMs", left.toMillis()));
    usage.limit().ifPresent(limit -> fields.put("limit", limit));
    return fields;
  }

  private static Map<String, ?> granted(Hold hold) {
    Grant first = hold.grants().get(0);
    Map<String, Object> fields =
        new HashMap<>(
            Map.of(
                "owner",
                hold.owner(),
                "keys",
                hold.grants().stream().map(Grant::key).toList(),
                "token",
                hold.fencingToken(),
                "depth",
                first.depth(),
                "mode",
                lower(first.mode()),
                "unclean",
                first.unclean().isPresent()));
    fields.put("value", hold.value().orElse(null));
    return fields;
  }

  private static Map<String, ?> describe(RuntimeException failure) {
    Map<String, Object> fields =
        new HashMap<>(Map.of("message", String.valueOf(failure.getMessage())));
    fields.put("error", failure instanceof TallylockException ours ? lower(ours.code()) : "other");
    if (failure instanceof LockBusyException busy && !busy.holders().isEmpty()) {
      fields.put("holder", busy.holders().get(0).owner());
    } else if (failure instanceof TooSoonException soon) {
      fields.put("retryAfterMs", soon.retryAfter().toMillis());
    } else if (failure instanceof DeadlockException deadlock) {
      fields.put("steps", deadlock.cycle().size());
    } else if (failure instanceof LockLostException lost) {
      fields.put("reason", lower(lost.reason()));
    } else if (failure instanceof LimitReachedException full) {
      fields.putAll(Map.of("used", full.used(), "limit", full.limit()));
    } else if (failure instanceof SidecarUnreachableException unreachable) {
      fields.put("address", unreachable.address());
    } else if (failure instanceof SidecarTooOldException old) {
      fields.put("address", old.address());
    }
    return fields;
  }

  private static String lower(Enum<?> constant) {
    return constant.name().toLowerCase(Locale.ROOT);
  }
}
