package dev.tallylock.shedlock;

import static org.assertj.core.api.Assertions.assertThat;
import static org.assertj.core.api.Assertions.assertThatThrownBy;

import dev.tallylock.OwnerScope;
import dev.tallylock.Owners;
import dev.tallylock.model.KeyState;
import dev.tallylock.testing.DevServer;
import java.nio.file.Path;
import java.time.Duration;
import net.javacrumbs.shedlock.core.ExtensibleLockProvider;
import net.javacrumbs.shedlock.test.support.AbstractExtensibleLockProviderIntegrationTest;
import org.junit.jupiter.api.AfterAll;
import org.junit.jupiter.api.BeforeAll;
import org.junit.jupiter.api.Test;

/** ShedLock's own tests of a provider, and two of ours. */
class TallylockLockProviderTest extends AbstractExtensibleLockProviderIntegrationTest {
  private static DevServer dev;

  @BeforeAll
  static void start() {
    dev = new DevServer(Path.of("src/test/resources/locks.yaml"));
    // Some cases leave their lock only two seconds, which the first call must not use up.
    dev.client()
        .tryAcquire("jobs", "first", Duration.ofMinutes(1))
        .orElseThrow()
        .release(Duration.ZERO);
  }

  @AfterAll
  static void stop() {
    dev.close();
  }

  @Override
  protected ExtensibleLockProvider getLockProvider() {
    return new TallylockLockProvider(dev.client(), "jobs");
  }

  @Override
  protected void assertLocked(String name) {
    assertThat(isLocked(name)).isTrue();
  }

  @Override
  protected void assertUnlocked(String name) {
    assertThat(isLocked(name)).isFalse();
  }

  /**
   * A difference, listed in docs/java.md. ShedLock's case wants a lock of 50 ms back after 100 ms,
   * but an expired key opens at least half a second late. This is that case with a longer lock.
   */
  @Test
  @Override
  public void shouldTimeout() throws InterruptedException {
    doTestTimeout(Duration.ofSeconds(3));
  }

  @Test
  void aJobNeverReentersItsThreadsLock() {
    try (OwnerScope scope = Owners.as("scheduler")) {
      assertThat(getLockProvider().lock(lockConfig(LOCK_NAME1))).isPresent();
      assertThat(getLockProvider().lock(lockConfig(LOCK_NAME1))).isEmpty();
    }
  }

  @Test
  void aJobNeverGetsAShorterLockThanItAskedFor() {
    var provider = new TallylockLockProvider(dev.client(), "capped");
    assertThatThrownBy(() -> provider.lock(lockConfig("long", Duration.ofHours(2), Duration.ZERO)))
        .hasMessageContaining("maxHold: 0s");
    var held = provider.lock(lockConfig("long")).orElseThrow();
    assertThatThrownBy(() -> held.extend(Duration.ofHours(2), Duration.ZERO))
        .hasMessageContaining("maxHold: 0s");
  }

  private static boolean isLocked(String name) {
    KeyState state = dev.client().inspect("jobs", name);
    return !state.closedFor().isZero()
        || state.holders().stream().anyMatch(holder -> !holder.expired());
  }
}
