package dev.tallylock.error;

/** No sidecar answered. */
public final class SidecarUnreachableException extends TallylockException {
  private final String address;

  public SidecarUnreachableException(String address, Throwable cause) {
    super(
        ErrorCode.UNAVAILABLE,
        "no Tallylock sidecar answers at "
            + address
            + ". Start one with \"tallylock dev\", or in Kubernetes label the pod"
            + " tallylock.dev/inject: \"true\". If it runs elsewhere, set TALLYLOCK_ADDRESS"
            + " to its gRPC address");
    initCause(cause);
    this.address = address;
  }

  public String address() {
    return address;
  }
}
