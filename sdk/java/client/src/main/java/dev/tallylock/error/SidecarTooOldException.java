package dev.tallylock.error;

/** Nothing was sent, because the sidecar would have ignored part of the call. */
public final class SidecarTooOldException extends TallylockException {
  private final String address;

  public SidecarTooOldException(String address, String option) {
    super(
        ErrorCode.UNIMPLEMENTED,
        "the Tallylock sidecar at %s is too old for %s. ".formatted(address, option)
            + "Upgrade it; in Kubernetes, upgrade the operator and then restart the pod");
    this.address = address;
  }

  public String address() {
    return address;
  }
}
