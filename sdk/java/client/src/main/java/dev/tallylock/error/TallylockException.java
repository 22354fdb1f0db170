package dev.tallylock.error;

import java.time.Duration;
import java.util.Locale;
import java.util.regex.Pattern;

/** The base of every failure of the client. */
public class TallylockException extends RuntimeException {
  private static final Pattern UNPRINTABLE =
      Pattern.compile("[\\p{Cc}\\p{Cf}\\p{Cs}\\p{Zl}\\p{Zp}\"\\\\]");

  private final ErrorCode code;

  public TallylockException(ErrorCode code, String message) {
    super(message);
    this.code = code;
  }

  public ErrorCode code() {
    return code;
  }

  /** Messages end up in logs and terminals, which must not act on users' text. */
  static String quote(String text) {
    return '"'
        + UNPRINTABLE
            .matcher(text)
            .replaceAll(match -> "\\\\u%04x".formatted(match.group().codePointAt(0)))
        + '"';
  }

  static String seconds(Duration duration) {
    return String.format(Locale.ROOT, "%.1fs", duration.toMillis() / 1000.0);
  }
}
