package dev.tallylock.error;

/** The key was not granted, and nothing is held. */
public abstract class LockRefusedException extends TallylockException {
  private final String lock;
  private final String key;

  LockRefusedException(ErrorCode code, String lock, String key, String why) {
    super(code, "key " + quote(key) + " of Lock " + quote(lock) + " " + why);
    this.lock = lock;
    this.key = key;
  }

  public String lock() {
    return lock;
  }

  public String key() {
    return key;
  }
}
