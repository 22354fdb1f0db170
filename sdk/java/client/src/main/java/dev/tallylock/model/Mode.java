package dev.tallylock.model;

/** How a key is held. An intent stands for a hold on a path below the key. */
public enum Mode {
  EXCLUSIVE,
  SHARED,
  INTENT_EXCLUSIVE,
  INTENT_SHARED
}
