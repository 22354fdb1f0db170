package dev.tallylock.error;

import dev.tallylock.model.Holder;
import java.util.List;

/** Others held the key, or waited ahead, until the wait ran out. */
public final class LockBusyException extends LockRefusedException {
  private final transient List<Holder> holders;

  public LockBusyException(String lock, String key, List<Holder> holders) {
    super(ErrorCode.BUSY, lock, key, "is busy: " + describe(holders));
    this.holders = holders;
  }

  public List<Holder> holders() {
    return holders;
  }

  private static String describe(List<Holder> holders) {
    if (holders.isEmpty()) {
      return "others wait ahead";
    }
    String more = holders.size() > 1 ? ", and by " + (holders.size() - 1) + " more" : "";
    return "held for "
        + seconds(holders.get(0).age())
        + " by "
        + quote(holders.get(0).owner())
        + more;
  }
}
