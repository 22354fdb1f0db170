package dev.tallylock;

import com.google.protobuf.Timestamp;
import dev.tallylock.error.LimitReachedException;
import dev.tallylock.model.Add;
import dev.tallylock.model.Admission;
import dev.tallylock.model.Admissions;
import dev.tallylock.model.Entry;
import dev.tallylock.model.KeyUsage;
import dev.tallylock.model.Usage;
import java.time.Instant;
import java.util.List;
import java.util.Objects;
import java.util.OptionalLong;
import java.util.function.Consumer;
import java.util.function.Function;
import java.util.stream.Stream;
import tallylock.v1.Counter;
import tallylock.v1.CounterServiceGrpc;

/** The calls of {@code CounterService}, one for one. */
public final class Counters {
  private final Connection connection;

  Counters(Connection connection) {
    this.connection = connection;
  }

  /** Quota: counts one resource, if it fits. Idempotent on the id. */
  public Admission add(String counter, String key, String id) {
    return add(Add.of(counter, key, id));
  }

  /** The same, with an amount or as a reservation. */
  public Admission add(Add add) {
    return add(add, "");
  }

  Admission add(Add add, String share) {
    return read(
        connection.call(
            CounterServiceGrpc.getAddMethod(), request(add).setRequestId(share).build()));
  }

  /** Quota: stops counting one resource. False when there was no such entry. */
  public boolean remove(String counter, String key, String id) {
    return remove(Add.of(counter, key, id), false, "");
  }

  boolean remove(Add entry, boolean reservationOnly, String share) {
    check(entry.counter(), entry.key(), entry.id());
    var request =
        Counter.RemoveRequest.newBuilder()
            .setCounter(entry.counter())
            .setKey(entry.key())
            .setId(entry.id())
            .setReservationOnly(reservationOnly)
            .setRequestId(share);
    return connection
        .call(
            CounterServiceGrpc.getRemoveMethod(),
            request.build(),
            share.isEmpty() ? null : "shares")
        .getRemoved();
  }

  /** The same for an entry that has not been confirmed, and no other. */
  public boolean removeReservation(String counter, String key, String id) {
    return remove(Add.of(counter, key, id), true, "");
  }

  /** Quota: makes a reservation permanent. False when it has lapsed, and so is not counted. */
  public boolean confirm(String counter, String key, String id) {
    check(counter, key, id);
    var request = Counter.ConfirmRequest.newBuilder().setCounter(counter).setKey(key).setId(id);
    return connection.call(CounterServiceGrpc.getConfirmMethod(), request.build()).getStatus()
        == Counter.ConfirmStatus.CONFIRM_STATUS_CONFIRMED;
  }

  /**
   * The same with the final amount. A larger one that does not fit throws {@link
   * LimitReachedException}, and leaves the reservation as it was.
   */
  public boolean confirm(String counter, String key, String id, long amount) {
    check(counter, key, id);
    var request =
        Counter.ConfirmRequest.newBuilder()
            .setCounter(counter)
            .setKey(key)
            .setId(id)
            .setAmount(amount);
    var status =
        connection
            .call(CounterServiceGrpc.getConfirmMethod(), request.build(), "amount on confirm")
            .getStatus();
    if (status == Counter.ConfirmStatus.CONFIRM_STATUS_LIMIT_REACHED) {
      Usage usage = get(counter, key);
      throw new LimitReachedException(
          counter, key, usage.used(), usage.limit().orElse(0), usage.resetsIn().orElse(null));
    }
    return status == Counter.ConfirmStatus.CONFIRM_STATUS_CONFIRMED;
  }

  /** Quota: makes up to 10 adds, all or none. */
  public Admissions addAll(List<Add> adds) {
    var request = Counter.AddAllRequest.newBuilder();
    adds.forEach(add -> request.addAdds(request(add)));
    var reply = connection.call(CounterServiceGrpc.getAddAllMethod(), request.build(), "addAll");
    return new Admissions(
        reply.getStatus() == Counter.AddStatus.ADD_STATUS_ADMITTED,
        reply.getResultsList().stream().map(Counters::read).toList());
  }

  /** Quota: sets an entry's amount. Growth must fit. */
  public Admission resize(String counter, String key, String id, long amount) {
    check(counter, key, id);
    var request =
        Counter.ResizeRequest.newBuilder()
            .setCounter(counter)
            .setKey(key)
            .setId(id)
            .setAmount(amount);
    var reply = connection.call(CounterServiceGrpc.getResizeMethod(), request.build(), "resize");
    return read(Wire.as(Counter.AddResponse.parser(), reply));
  }

  /** Quota: puts a key on one of its Counter's plans. */
  public Usage setPlan(String counter, String key, String plan) {
    if (Wire.text("plan", plan).isEmpty()) {
      throw Wire.invalid("plan is empty; give a name, or call clearLimit");
    }
    return changeLimit(counter, key, Counter.SetLimitRequest.newBuilder().setPlan(plan));
  }

  /** Quota: gives a key of an adjustable Counter a limit of its own. */
  public Usage setLimit(String counter, String key, long limit) {
    return changeLimit(counter, key, Counter.SetLimitRequest.newBuilder().setLimit(limit));
  }

  /** Quota: returns a key to its Counter's limit. */
  public Usage clearLimit(String counter, String key) {
    return changeLimit(counter, key, Counter.SetLimitRequest.newBuilder());
  }

  /** Quota: every key of a Counter, read page by page. */
  public Stream<KeyUsage> keys(String counter) {
    return keys(counter, null);
  }

  /** The same for the period in which this time lies. */
  public Stream<KeyUsage> keys(String counter, Instant at) {
    var request = Counter.ListKeysRequest.newBuilder().setCounter(Wire.text("counter", counter));
    period(at, request::setAt);
    return pages(
            token ->
                connection.call(
                    CounterServiceGrpc.getListKeysMethod(),
                    request.setPageToken(token).build(),
                    "keys"),
            Counter.ListKeysResponse::getNextPageToken)
        .flatMap(page -> page.getKeysList().stream())
        .map(
            row ->
                new KeyUsage(
                    row.getKey(),
                    row.getUsed(),
                    limit(row.hasLimit(), row.getLimit()),
                    Wire.when(!row.getPlan().isEmpty(), row.getPlan()),
                    row.getPlanRemoved()));
  }

  /** Reads a key of any type of counter. */
  public Usage get(String counter, String key) {
    return get(counter, key, null);
  }

  /** The same for the period in which this time lies. */
  public Usage get(String counter, String key, Instant at) {
    check(counter, key);
    var request = Counter.GetRequest.newBuilder().setCounter(counter).setKey(key);
    String needs = period(at, request::setAt);
    return read(connection.call(CounterServiceGrpc.getGetMethod(), request.build(), needs));
  }

  /** Quota: every entry of a key, read page by page. */
  public Stream<Entry> entries(String counter, String key) {
    return entries(counter, key, null);
  }

  /** The same for the period in which this time lies. */
  public Stream<Entry> entries(String counter, String key, Instant at) {
    check(counter, key);
    var request = Counter.CounterServiceListRequest.newBuilder().setCounter(counter).setKey(key);
    String needs = period(at, request::setAt);
    return pages(
            token ->
                connection.call(
                    CounterServiceGrpc.getListMethod(), request.setPageToken(token).build(), needs),
            Counter.CounterServiceListResponse::getNextPageToken)
        .flatMap(page -> page.getEntriesList().stream())
        .map(
            entry ->
                new Entry(
                    entry.getId(),
                    entry.getAmount(),
                    Wire.when(entry.hasLapsesIn(), Wire.read(entry.getLapsesIn()))));
  }

  /** Tally: adds a signed amount. It is sent once, since a second send could count twice. */
  public void increment(String counter, String key, long amount) {
    check(counter, key);
    var request =
        Counter.IncrementRequest.newBuilder().setCounter(counter).setKey(key).setAmount(amount);
    connection.callOnce(CounterServiceGrpc.getIncrementMethod(), request.build(), null);
  }

  /** Sequence: takes {@code count} numbers in a row, and gives the first. A retry leaves a gap. */
  public long next(String counter, String key, long count) {
    check(counter, key);
    var request = Counter.NextRequest.newBuilder().setCounter(counter).setKey(key).setCount(count);
    return connection.call(CounterServiceGrpc.getNextMethod(), request.build()).getFirst();
  }

  private Usage changeLimit(String counter, String key, Counter.SetLimitRequest.Builder request) {
    check(counter, key);
    var reply =
        connection.call(
            CounterServiceGrpc.getSetLimitMethod(),
            request.setCounter(counter).setKey(key).build(),
            "setLimit");
    return read(Wire.as(Counter.GetResponse.parser(), reply));
  }

  /** Sets a request's period, if there is one, and gives the option that the sidecar must know. */
  private static String period(Instant at, Consumer<Timestamp> set) {
    if (at == null) {
      return null;
    }
    set.accept(
        Timestamp.newBuilder().setSeconds(at.getEpochSecond()).setNanos(at.getNano()).build());
    return "at";
  }

  private static <P> Stream<P> pages(Function<String, P> read, Function<P, String> nextToken) {
    return Stream.iterate(
        read.apply(""),
        Objects::nonNull,
        page -> nextToken.apply(page).isEmpty() ? null : read.apply(nextToken.apply(page)));
  }

  private static Counter.AddRequest.Builder request(Add add) {
    check(add.counter(), add.key(), add.id());
    var request =
        Counter.AddRequest.newBuilder()
            .setCounter(add.counter())
            .setKey(add.key())
            .setId(add.id())
            .setAmount(add.amount());
    add.ttl().ifPresent(ttl -> request.setTtl(Wire.duration("ttl", ttl)));
    return request;
  }

  private static Admission read(Counter.AddResponse reply) {
    return new Admission(
        reply.getStatus() == Counter.AddStatus.ADD_STATUS_ADMITTED,
        reply.getUsed(),
        limit(reply.hasLimit(), reply.getLimit()),
        Wire.when(reply.hasCreated(), reply.getCreated()),
        reply.getNearLimit(),
        reply.getOverLimit(),
        Wire.when(reply.hasResetsIn(), Wire.read(reply.getResetsIn())));
  }

  private static Usage read(Counter.GetResponse reply) {
    return new Usage(
        reply.getUsed(),
        reply.getBestEffort(),
        reply.getEventual(),
        limit(reply.hasLimit(), reply.getLimit()),
        Wire.when(!reply.getPlan().isEmpty(), reply.getPlan()),
        reply.getPlanRemoved(),
        Wire.when(reply.hasResetsIn(), Wire.read(reply.getResetsIn())));
  }

  private static OptionalLong limit(boolean present, long limit) {
    return present ? OptionalLong.of(limit) : OptionalLong.empty();
  }

  private static void check(String counter, String key) {
    Wire.text("counter", counter);
    Wire.text("key", key);
  }

  private static void check(String counter, String key, String id) {
    check(counter, key);
    Wire.text("id", id);
  }
}
