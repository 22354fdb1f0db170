package dev.tallylock;

import static org.assertj.core.api.Assertions.assertThat;
import static org.assertj.core.api.Assertions.assertThatThrownBy;

import dev.tallylock.error.LockBusyException;
import dev.tallylock.error.LockLostException;
import dev.tallylock.model.Entry;
import dev.tallylock.testing.DevServer;
import io.grpc.Context;
import io.opentelemetry.api.trace.Span;
import io.opentelemetry.sdk.trace.SdkTracerProvider;
import io.opentelemetry.sdk.trace.export.SimpleSpanProcessor;
import io.opentelemetry.sdk.trace.export.SpanExporter;
import java.nio.file.Path;
import java.time.Duration;
import java.util.List;
import java.util.Optional;
import java.util.concurrent.Callable;
import java.util.concurrent.Executors;
import java.util.concurrent.FutureTask;
import org.junit.jupiter.api.AfterAll;
import org.junit.jupiter.api.BeforeAll;
import org.junit.jupiter.api.Test;

/** What is Java's own. test/sdk has the behaviour that all clients share. */
class TallylockTest {
  private static final Duration LONG = Duration.ofSeconds(30);
  private static DevServer dev;
  private static Tallylock client;

  @BeforeAll
  static void start() {
    dev = new DevServer(Path.of("../../../examples/manifests"));
    client = dev.client();
  }

  @AfterAll
  static void stop() {
    dev.close();
  }

  @Test
  void closingALostHoldThrows() throws InterruptedException {
    Hold hold = client.lock("orders", "lost");
    dev.lose("orders", "lost");
    assertThat(hold.awaitLoss(LONG)).isTrue();
    assertThat(hold.validFor()).isZero();
    assertThatThrownBy(
            () -> {
              try (hold) {
                hold.publish("late");
              }
            })
        .isInstanceOf(LockLostException.class)
        .hasMessageContaining("revoked");
    assertThat(Owners.current()).isEmpty();
  }

  @Test
  void anInterruptedThreadStillReleasesAndConfirms() {
    client.withLock(
        "orders",
        "interrupted",
        hold ->
            client.withQuota(
                "seats",
                "interrupted",
                "ann",
                reservation -> {
                  hold.setValue("done");
                  Thread.currentThread().interrupt();
                  return null;
                }));
    assertThat(Thread.interrupted()).isTrue();
    assertThat(client.inspect("orders", "interrupted").value()).hasValue("done");
    assertThat(client.counters().entries("seats", "interrupted"))
        .containsExactly(new Entry("ann", 1, Optional.empty()));
  }

  @Test
  void anInterruptedWaiterLeavesTheLine() throws InterruptedException {
    try (Hold hold = client.lock("orders", "line")) {
      var waiting = new FutureTask<>(() -> client.lock("orders", "line"));
      Thread thread = new Thread(waiting);
      thread.start();
      untilWaiters("line", 1);
      thread.interrupt();
      assertThatThrownBy(waiting::get).hasRootCauseInstanceOf(InterruptedException.class);
      untilWaiters("line", 0);
    }
  }

  @Test
  void aHoldOutlastsTheGrpcCallThatTookIt() throws Exception {
    var served = Context.current().withCancellation();
    try (Hold hold = served.call(() -> client.lock("orders", "served"))) {
      served.cancel(null);
      assertThat(hold.awaitLoss(Duration.ofMillis(200))).isFalse();
    }
  }

  @Test
  void aWrappedTaskHasTheOwnerOnlyWhileItLasts() throws Exception {
    try (OwnerScope outer = Owners.as("outer")) {
      Callable<Optional<String>> task;
      try (Hold hold = client.lock("orders", "wrapped", LockOptions.defaults().owner("inner"))) {
        task = Owners.wrap(Owners::current);
        assertThat(onAnotherThread(Owners::current)).isEmpty();
        assertThat(onAnotherThread(task)).hasValue("inner");
      }
      assertThat(onAnotherThread(task)).isEmpty();
      assertThat(Owners.current()).hasValue("outer");
    }
  }

  @Test
  void aThreadKeepsNoOwnerOfAHoldThatWasClosedElsewhereOrLeftOpen() throws Exception {
    Hold passedOn = client.lock("orders", "passed-on");
    onAnotherThread(Executors.callable(passedOn::close));
    assertThat(Owners.current()).isEmpty();

    Hold leftOpen;
    try (OwnerScope request = Owners.from(name -> null)) {
      leftOpen = client.lock("orders", "left-open");
    }
    assertThat(client.tryLock("orders", "left-open")).isEmpty();
    leftOpen.close();
  }

  @Test
  void aSpanIsTheOwnerUntilItEnds() {
    var processor = SimpleSpanProcessor.create(SpanExporter.composite());
    Span span =
        SdkTracerProvider.builder()
            .addSpanProcessor(processor)
            .build()
            .get("test")
            .spanBuilder("request")
            .startSpan();
    try (var scope = span.makeCurrent()) {
      assertThat(Owners.current()).hasValue(span.getSpanContext().getTraceId());
      span.end();
      assertThat(Owners.current()).isEmpty();
    }
  }

  @Test
  void badKeysAreRefusedAndOddOnesQuoted() {
    assertThatThrownBy(() -> client.lock("orders", (String) null))
        .hasMessageContaining("key is null");
    assertThatThrownBy(() -> client.lock("orders", "\ud800")).hasMessageContaining("surrogate");
    assertThat(new LockBusyException("orders", "a\n$1", List.of()))
        .hasMessageStartingWith("key \"a\\u000a$1\"");
  }

  @Test
  void resetForgetsEverythingAndClientsGoOn() {
    assertThat(client.counters().add("seats", "reset", "ann").used()).isEqualTo(1);
    dev.reset();
    assertThat(client.counters().get("seats", "reset").used()).isZero();
  }

  @Test
  void aServerThatCannotStartSaysWhy() {
    assertThatThrownBy(() -> new DevServer(Path.of("missing.yaml")))
        .hasMessageContaining("missing.yaml");
  }

  private static <T> T onAnotherThread(Callable<T> task) throws Exception {
    var future = new FutureTask<>(task);
    new Thread(future).start();
    return future.get();
  }

  private static void untilWaiters(String key, int count) throws InterruptedException {
    for (int tries = 0; client.inspect("orders", key).waiters().size() != count; tries++) {
      assertThat(tries).isLessThan(1500);
      Thread.sleep(20);
    }
  }
}
