package dev.tallylock;

import dev.tallylock.error.ErrorCode;
import dev.tallylock.error.SidecarTooOldException;
import dev.tallylock.error.SidecarUnreachableException;
import dev.tallylock.error.TallylockException;
import io.grpc.CallOptions;
import io.grpc.ClientCall;
import io.grpc.ConnectivityState;
import io.grpc.Context;
import io.grpc.Grpc;
import io.grpc.InsecureChannelCredentials;
import io.grpc.ManagedChannel;
import io.grpc.Metadata;
import io.grpc.MethodDescriptor;
import io.grpc.StatusRuntimeException;
import java.nio.file.Path;
import java.time.Duration;
import java.util.Optional;
import java.util.Set;
import java.util.concurrent.ThreadLocalRandom;
import java.util.function.Supplier;
import java.util.regex.Matcher;
import java.util.regex.Pattern;
import tallylock.v1.Sidecar;
import tallylock.v1.SidecarServiceGrpc;

/** The connection to one sidecar: calls, streams and retries. */
final class Connection {
  /** Longer than the sidecar keeps trying its store, so that its own error gets through. */
  static final Duration TIMEOUT = Duration.ofSeconds(20);

  private static final Duration USUAL_PATIENCE = Duration.ofSeconds(15);

  /** A sidecar that has never answered is more likely absent than restarting. */
  private static final Duration FIRST_CONTACT_PATIENCE = Duration.ofMillis(1500);

  /** Kubernetes waits longer and longer before it restarts a container that keeps crashing. */
  private static final Duration WAITER_PATIENCE = Duration.ofMinutes(1);

  private static final Pattern HOST_PORT =
      Pattern.compile("(?:[\\w.-]+|\\[[\\da-fA-F:.]+]):(\\d{1,5})");
  private static final Metadata.Key<String> TRACEPARENT =
      Metadata.Key.of("traceparent", Metadata.ASCII_STRING_MARSHALLER);
  private static final Metadata.Key<String> CONTENT_TYPE =
      Metadata.Key.of("content-type", Metadata.ASCII_STRING_MARSHALLER);

  final String address;
  private final Duration retryFor;
  private final ManagedChannel channel;
  private volatile boolean answered;

  Connection(String address, Duration retryFor) {
    this.address = address;
    this.retryFor = retryFor == null ? null : Wire.notNegative("retryFor", retryFor);
    this.channel =
        Grpc.newChannelBuilder(targetOf(address), InsecureChannelCredentials.create())
            // Only we know which calls are safe to repeat.
            .disableRetry()
            // The app's proxy is not meant for its own pod.
            .proxyDetector(target -> null)
            // For a socket it would be the path, which HTTP/2 does not allow.
            .overrideAuthority("localhost")
            .maxInboundMessageSize(64 << 20)
            .directExecutor()
            .build();
  }

  /** A call that is safe to repeat. */
  <Q, R> R call(MethodDescriptor<Q, R> method, Q request) {
    return call(method, request, null);
  }

  /** The same, where {@code needs} is as for {@link #require}. */
  <Q, R> R call(MethodDescriptor<Q, R> method, Q request, String needs) {
    return retry(
        () -> {
          require(needs);
          return attempt(method, request, TIMEOUT);
        });
  }

  /** A call that must not be repeated: it waits for the sidecar, and is then sent once. */
  <Q, R> R callOnce(MethodDescriptor<Q, R> method, Q request, String needs) {
    return retry(() -> connect(needs)).attempt(method, request, TIMEOUT);
  }

  <Q, R> R attempt(MethodDescriptor<Q, R> method, Q request, Duration timeout) {
    return next(start(method, request), timeout);
  }

  <Q, R> Replies<R> start(MethodDescriptor<Q, R> method, Q request) {
    Metadata headers = new Metadata();
    Optional.ofNullable(OwnerScope.currentTraceparent())
        .ifPresent(value -> headers.put(TRACEPARENT, value));
    // The end of a gRPC call that the app is serving must not end a hold whose work goes on.
    Context previous = Context.ROOT.attach();
    try {
      ClientCall<Q, R> call = channel.newCall(method, CallOptions.DEFAULT);
      Replies<R> replies = new Replies<>(call);
      call.start(replies, headers);
      call.request(2);
      call.sendMessage(request);
      call.halfClose();
      return replies;
    } finally {
      Context.ROOT.detach(previous);
    }
  }

  /** Waits for a reply. A failure ends the call. */
  <R> R next(Replies<R> replies, Duration timeout) {
    try {
      R reply = replies.next(timeout);
      answered = true;
      return reply;
    } catch (StatusRuntimeException failure) {
      replies.cancel();
      throw explain(failure);
    } catch (InterruptedException interruption) {
      replies.cancel();
      throw interrupted(interruption);
    }
  }

  /** Makes sure of a connection, besides what {@link #require} does. */
  Connection connect(String needs) {
    if (needs == null && channel.getState(false) != ConnectivityState.READY) {
      apiLevel();
    }
    require(needs);
    return this;
  }

  /** Refuses an option, by its name, that came after version 0.1.0 of the sidecar. */
  void require(String option) {
    if (option != null && apiLevel() < 2) {
      throw new SidecarTooOldException(address, option);
    }
  }

  /** Asks each time, since the next connection may reach another version. */
  int apiLevel() {
    try {
      return attempt(
              SidecarServiceGrpc.getDescribeMethod(),
              Sidecar.DescribeRequest.getDefaultInstance(),
              TIMEOUT)
          .getApiLevel();
    } catch (TallylockException failure) {
      if (failure.code() != ErrorCode.UNIMPLEMENTED) {
        throw failure;
      }
      return 1;
    }
  }

  /** Repeats an attempt while the sidecar is unavailable. */
  <T> T retry(Supplier<T> attempt) {
    return retry(attempt, null, null);
  }

  /**
   * The same, for a call that may wait in line.
   *
   * @param waitsUntil the end of its wait, by {@link System#nanoTime}. Until then it can meet
   *     several outages, and has the same patience for each. Past it, a store that is down is final
   * @param limit replaces the default patience
   */
  <T> T retry(Supplier<T> attempt, Long waitsUntil, Duration limit) {
    Long failingSince = null;
    for (long pause = 40; ; pause = Math.min(2 * pause, 500)) {
      long started = System.nanoTime();
      try {
        return attempt.get();
      } catch (TallylockException failure) {
        long now = System.nanoTime();
        boolean waits = waitsUntil != null && waitsUntil - now > 0;
        if (failingSince == null || waits && now - started > USUAL_PATIENCE.toNanos()) {
          failingSince = now;
        }
        boolean isFinal =
            failure.code() != ErrorCode.UNAVAILABLE
                || waitsUntil != null && !waits && isStoreDown(failure);
        if (isFinal
            || Duration.ofNanos(now - failingSince)
                    .compareTo(limit == null ? patience(waits) : limit)
                >= 0) {
          throw failure;
        }
      }
      // gRPC would otherwise wait a second or more before it connects again.
      channel.resetConnectBackoff();
      sleep(Duration.ofMillis(ThreadLocalRandom.current().nextLong(pause / 2, pause)));
    }
  }

  void close() {
    channel.shutdownNow();
  }

  /** Makes a repeatable call to its end, and leaves an interrupt for the thread's next wait. */
  static <T> T uninterruptibly(Supplier<T> call) {
    boolean interrupted = false;
    try {
      while (true) {
        interrupted |= Thread.interrupted();
        try {
          return call.get();
        } catch (TallylockException failure) {
          if (!(failure.getCause() instanceof InterruptedException)) {
            throw failure;
          }
        }
      }
    } finally {
      if (interrupted) {
        Thread.currentThread().interrupt();
      }
    }
  }

  /** The call was not refused for what it asked: it did not get through, and may yet apply. */
  static boolean isUnanswered(TallylockException failure) {
    return Set.of(
            ErrorCode.UNAVAILABLE,
            ErrorCode.DEADLINE_EXCEEDED,
            ErrorCode.RESOURCE_EXHAUSTED,
            ErrorCode.CANCELED)
        .contains(failure.code());
  }

  static void sleep(Duration pause) {
    try {
      Thread.sleep(pause.toMillis());
    } catch (InterruptedException interruption) {
      throw interrupted(interruption);
    }
  }

  private static TallylockException interrupted(InterruptedException cause) {
    Thread.currentThread().interrupt();
    var failure = new TallylockException(ErrorCode.CANCELED, "the thread was interrupted");
    failure.initCause(cause);
    return failure;
  }

  /** The sidecar itself said so, and has already tried for as long as is useful. */
  private static boolean isStoreDown(TallylockException failure) {
    return !(failure instanceof SidecarUnreachableException)
        && !failure.getMessage().contains("shutting down");
  }

  private static String targetOf(String address) {
    if (address.matches("unix:.+")) {
      return "unix://" + Path.of(address.substring("unix:".length())).toUri().getRawPath();
    }
    Matcher match = HOST_PORT.matcher(address);
    int port = match.matches() ? Integer.parseInt(match.group(1)) : 0;
    if (port < 1 || port > 65_535) {
      throw Wire.invalid(
          "the sidecar's address is \"" + address + "\"; give HOST:PORT or unix:PATH");
    }
    return "dns:///" + address.replace("[", "%5B").replace("]", "%5D");
  }

  private Duration patience(boolean waits) {
    if (retryFor != null) {
      return retryFor;
    }
    if (!answered) {
      return FIRST_CONTACT_PATIENCE;
    }
    return waits ? WAITER_PATIENCE : USUAL_PATIENCE;
  }

  private TallylockException explain(StatusRuntimeException failure) {
    if (channel.isShutdown()) {
      return new TallylockException(ErrorCode.CANCELED, "the Tallylock client was closed");
    }
    boolean fromSidecar =
        failure.getTrailers() != null && failure.getTrailers().containsKey(CONTENT_TYPE);
    if (fromSidecar) {
      answered = true;
    }
    String message = String.valueOf(failure.getStatus().getDescription());
    return switch (failure.getStatus().getCode()) {
      case DEADLINE_EXCEEDED ->
          new TallylockException(
              ErrorCode.DEADLINE_EXCEEDED,
              "the Tallylock sidecar at " + address + " did not answer in time");
      case INVALID_ARGUMENT,
          NOT_FOUND,
          ALREADY_EXISTS,
          PERMISSION_DENIED,
          RESOURCE_EXHAUSTED,
          FAILED_PRECONDITION,
          OUT_OF_RANGE,
          UNIMPLEMENTED ->
          new TallylockException(ErrorCode.valueOf(failure.getStatus().getCode().name()), message);
      case UNAVAILABLE, CANCELLED ->
          fromSidecar
              ? new TallylockException(ErrorCode.UNAVAILABLE, message)
              : new SidecarUnreachableException(address, failure);
      default ->
          fromSidecar
              ? new TallylockException(ErrorCode.INTERNAL, message)
              : new SidecarUnreachableException(address, failure);
    };
  }
}
