package dev.tallylock.spring;

import static org.assertj.core.api.Assertions.assertThat;
import static org.assertj.core.api.Assertions.assertThatThrownBy;

import dev.tallylock.Hold;
import dev.tallylock.Owners;
import dev.tallylock.error.LockBusyException;
import dev.tallylock.error.LockLostException;
import dev.tallylock.model.Grant;
import dev.tallylock.testing.DevServer;
import java.io.IOException;
import java.nio.file.Path;
import java.time.Duration;
import java.util.ArrayList;
import java.util.List;
import java.util.Optional;
import java.util.concurrent.Callable;
import java.util.concurrent.CompletableFuture;
import java.util.concurrent.Executors;
import org.junit.jupiter.api.AfterAll;
import org.junit.jupiter.api.BeforeAll;
import org.junit.jupiter.api.Test;
import org.springframework.boot.autoconfigure.AutoConfigurations;
import org.springframework.boot.test.context.runner.WebApplicationContextRunner;
import org.springframework.context.annotation.Bean;
import org.springframework.mock.web.MockHttpServletRequest;
import org.springframework.mock.web.MockHttpServletResponse;
import org.springframework.transaction.TransactionDefinition;
import org.springframework.transaction.annotation.EnableTransactionManagement;
import org.springframework.transaction.annotation.Transactional;
import org.springframework.transaction.support.AbstractPlatformTransactionManager;
import org.springframework.transaction.support.DefaultTransactionStatus;

class LockedTest {
  private static DevServer dev;
  private static WebApplicationContextRunner app;

  @BeforeAll
  static void start() {
    dev = new DevServer(Path.of("../../../examples/manifests"));
    app =
        new WebApplicationContextRunner()
            .withConfiguration(AutoConfigurations.of(TallylockAutoConfiguration.class))
            .withPropertyValues("tallylock.address=" + dev.address(), "tallylock.retry-for=30s")
            .withBean(Orders.class);
  }

  @AfterAll
  static void stop() {
    dev.close();
  }

  @Test
  void keysComeFromTheArguments() {
    app.run(
        context -> {
          Orders orders = context.getBean(Orders.class);
          assertThat(orders.merge(7, List.of("a", "b", "7"))).containsExactly("7", "a", "b");
          assertThat(dev.client().inspect("orders", "7").holders()).isEmpty();
          assertThatThrownBy(() -> orders.merge(null, List.of()))
              .hasMessageContaining("#orderId is null");
          assertThatThrownBy(() -> orders.merge(new Object(), List.of()))
              .hasMessageContaining("no toString");
        });
  }

  @Test
  void refusalsLossesAndTheMethodsOwnExceptionsReachTheCaller() {
    app.run(
        context -> {
          Orders orders = context.getBean(Orders.class);
          var rival =
              dev.client().tryAcquire("orders", "busy", Duration.ofMinutes(1)).orElseThrow();
          assertThatThrownBy(() -> orders.run("busy", () -> null))
              .isInstanceOf(LockBusyException.class);
          rival.release();
          assertThatThrownBy(
                  () ->
                      orders.run(
                          "busy",
                          () -> {
                            throw new IOException();
                          }))
              .isInstanceOf(IOException.class);
          assertThatThrownBy(
                  () -> orders.run("busy", Executors.callable(() -> dev.lose("orders", "busy"))))
              .isInstanceOf(LockLostException.class);
        });
  }

  @Test
  void theHoldIsAroundTheTransaction() {
    app.withUserConfiguration(Transactions.class)
        .run(
            context -> {
              context.getBean(Orders.class).run("committed", () -> null);
              assertThat(context.getBean(Commits.class).held).containsExactly(true);
            });
  }

  @Test
  void aMethodThatCouldNotBeLockedStopsTheStart() {
    app.withBean(Hidden.class)
        .run(
            context ->
                assertThat(context.getStartupFailure())
                    .hasStackTraceContaining("private, static or final"));
    app.withBean(Early.class)
        .run(
            context ->
                assertThat(context.getStartupFailure()).hasStackTraceContaining("after the lock"));
  }

  @Test
  void theFilterServesARequestAsItsOwner() {
    app.run(
        context -> {
          var request = new MockHttpServletRequest();
          request.addHeader("Tallylock-Owner", "job%201");
          List<Optional<String>> owners = new ArrayList<>();
          context
              .getBean(OwnerFilter.class)
              .doFilter(
                  request,
                  new MockHttpServletResponse(),
                  (in, out) -> owners.add(Owners.current()));
          owners.add(Owners.current());
          assertThat(owners).containsExactly(Optional.of("job 1"), Optional.empty());
        });
    app.withPropertyValues("tallylock.owner-filter=false")
        .run(context -> assertThat(context).doesNotHaveBean(OwnerFilter.class));
  }

  static class Orders {
    @Locked(
        lock = "orders",
        keys = {"#orderId", "#others"})
    public List<String> merge(Object orderId, List<String> others) {
      return Hold.current().orElseThrow().grants().stream().map(Grant::key).toList();
    }

    @Transactional
    @Locked(lock = "orders", keys = "#p0", waitFor = "0s")
    public void run(String key, Callable<?> work) throws Exception {
      work.call();
    }
  }

  static class Hidden {
    @Locked(lock = "orders", keys = "'a'")
    private void run() {}
  }

  static class Early {
    @Locked(lock = "orders", keys = "'a'")
    public CompletableFuture<String> run() {
      return new CompletableFuture<>();
    }
  }

  @EnableTransactionManagement
  static class Transactions {
    @Bean
    Commits commits() {
      return new Commits();
    }
  }

  static class Commits extends AbstractPlatformTransactionManager {
    final transient List<Boolean> held = new ArrayList<>();

    @Override
    protected Object doGetTransaction() {
      return this;
    }

    @Override
    protected void doBegin(Object transaction, TransactionDefinition definition) {}

    @Override
    protected void doCommit(DefaultTransactionStatus status) {
      held.add(Hold.current().isPresent());
    }

    @Override
    protected void doRollback(DefaultTransactionStatus status) {}
  }
}
