package dev.tallylock;

import java.time.Duration;
import tallylock.v1.Lock;

/** The settings of a call for a lock. Each method gives a changed copy. */
public final class LockOptions {
  /** A wait that lasts until the thread is interrupted. */
  public static final Duration FOREVER = Duration.ofDays(36_500);

  private static final LockOptions DEFAULTS =
      new LockOptions(Lock.HoldRequest.getDefaultInstance(), null);

  final Lock.HoldRequest fields;

  /** Null for the call's default. */
  final Duration wait;

  private LockOptions(Lock.HoldRequest fields, Duration wait) {
    this.fields = fields;
    this.wait = wait;
  }

  public static LockOptions defaults() {
    return DEFAULTS;
  }

  /** How long to wait in line: 30 s by default, and zero for one try. */
  public LockOptions waitFor(Duration longest) {
    return new LockOptions(
        fields, Wire.notNegative("waitFor", longest).compareTo(FOREVER) < 0 ? longest : FOREVER);
  }

  /** Lets other readers hold the keys too. */
  public LockOptions shared() {
    return with(fields.toBuilder().setMode(Lock.LockMode.LOCK_MODE_SHARED));
  }

  /** How many of a semaphore's permits to take. */
  public LockOptions permits(long permits) {
    return with(fields.toBuilder().setPermits(permits));
  }

  /** One of a semaphore's groupPermits. */
  public LockOptions group(String group) {
    return with(fields.toBuilder().setGroup(Wire.text("group", group)));
  }

  /** From 0 to 100. A higher one moves ahead in line. */
  public LockOptions priority(int priority) {
    return with(fields.toBuilder().setPriority(priority));
  }

  /** In place of the thread's owner. */
  public LockOptions owner(String owner) {
    return with(fields.toBuilder().setOwner(Wire.text("owner", owner)));
  }

  /** Makes the hold an ownership of its own, so that parallel branches exclude each other. */
  public LockOptions notReentrant() {
    return with(fields.toBuilder().setReentrant(false));
  }

  private LockOptions with(Lock.HoldRequest.Builder changed) {
    return new LockOptions(changed.build(), wait);
  }
}
