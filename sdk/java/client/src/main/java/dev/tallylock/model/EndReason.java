package dev.tallylock.model;

/** Why a hold ended. */
public enum EndReason {
  EXPIRED("it was not renewed in time"),
  MAX_HOLD("it reached the Lock's maxHold"),
  REVOKED("it was revoked"),
  RELEASED("it was released from elsewhere"),
  SHUTDOWN("the sidecar shut down"),
  DISCONNECTED("the connection to the sidecar ended"),
  SUPERSEDED("it expired or was revoked, and another owner may have come between"),
  OUTER("the hold that it runs within, here or in a calling service, has ended");

  private final String explanation;

  EndReason(String explanation) {
    this.explanation = explanation;
  }

  public String explanation() {
    return explanation;
  }
}
