package dev.tallylock.testing;

import dev.tallylock.Tallylock;
import dev.tallylock.model.Holder;
import java.io.BufferedReader;
import java.io.IOException;
import java.io.UncheckedIOException;
import java.nio.charset.StandardCharsets;
import java.nio.file.Path;
import java.util.ArrayList;
import java.util.List;
import java.util.Objects;
import java.util.concurrent.CompletableFuture;
import java.util.concurrent.TimeUnit;
import java.util.regex.Matcher;
import java.util.regex.Pattern;
import java.util.stream.Stream;

/**
 * A real store and sidecar for an app's tests, through {@code tallylock dev} on free ports. The
 * command is {@code TALLYLOCK_BIN}, or else {@code tallylock} on the path.
 */
public final class DevServer implements AutoCloseable {
  private static final Pattern READY =
      Pattern.compile("(?=.*\"msg\":\"ready\").*\"grpc\":(\\d+).*");

  private final List<Path> manifests;
  private final Tallylock client;
  private final Thread exitHook = new Thread(this::stop);
  private volatile Process process;
  private int port;

  /** Starts one with these manifest files or folders. */
  public DevServer(Path... manifests) {
    this.manifests = List.of(manifests);
    start();
    Runtime.getRuntime().addShutdownHook(exitHook);
    client = new Tallylock(address());
  }

  public String address() {
    return "127.0.0.1:" + port;
  }

  public Tallylock client() {
    return client;
  }

  /** Takes the key from whoever holds it, so that they see a loss. */
  public void lose(String lock, String key) {
    List<Holder> holders = client.inspect(lock, key).holders();
    if (holders.isEmpty()) {
      throw new IllegalStateException(
          "nobody holds key \"%s\" of Lock \"%s\"".formatted(key, lock));
    }
    holders.forEach(
        holder -> client.revoke(lock, key, holder.fencingToken(), "a test caused a loss"));
  }

  /** Forgets every hold and count, by a restart at the same address. */
  public void reset() {
    stop();
    start();
  }

  @Override
  public void close() {
    client.close();
    stop();
    Runtime.getRuntime().removeShutdownHook(exitHook);
  }

  private void start() {
    String program = Objects.requireNonNullElse(System.getenv("TALLYLOCK_BIN"), "tallylock");
    List<String> command =
        new ArrayList<>(List.of(program, "dev", "--grpc-port=" + port, "--log-format=json"));
    Stream.of("http", "admin", "peer", "store")
        .forEach(name -> command.add("--" + name + "-port=0"));
    manifests.forEach(path -> command.add("--file=" + path));
    ProcessBuilder builder = new ProcessBuilder(command).redirectErrorStream(true);
    // Each flag has a variable, and the app's own settings are not meant for this server.
    builder.environment().keySet().removeIf(name -> name.startsWith("TALLYLOCK_"));
    try {
      process = builder.start();
    } catch (IOException failure) {
      throw new UncheckedIOException("put tallylock on the path, or set TALLYLOCK_BIN", failure);
    }
    StringBuffer log = new StringBuffer();
    CompletableFuture<Integer> ready = new CompletableFuture<>();
    BufferedReader output = process.inputReader(StandardCharsets.UTF_8);
    Thread reader = new Thread(() -> read(output, log, ready), "tallylock dev");
    reader.setDaemon(true);
    reader.start();
    port = ready.completeOnTimeout(0, 2, TimeUnit.MINUTES).join();
    if (port == 0) {
      stop();
      throw new IllegalStateException("tallylock dev did not start:\n" + log);
    }
  }

  private static void read(
      BufferedReader output, StringBuffer log, CompletableFuture<Integer> ready) {
    try (output) {
      for (String line = output.readLine(); line != null; line = output.readLine()) {
        Matcher match = READY.matcher(line);
        if (match.matches()) {
          ready.complete(Integer.valueOf(match.group(1)));
        } else if (!ready.isDone()) {
          log.append(line).append('\n');
        }
      }
    } catch (IOException stopped) {
      log.append(stopped);
    }
    ready.complete(0);
  }

  private void stop() {
    process.destroyForcibly().onExit().join();
  }
}
