package dev.tallylock.conformance;

import io.grpc.Grpc;
import io.grpc.InsecureChannelCredentials;
import io.grpc.ManagedChannel;
import io.grpc.Metadata;
import io.grpc.Status;
import io.grpc.stub.MetadataUtils;
import java.util.Map;
import java.util.Set;
import java.util.concurrent.CancellationException;
import java.util.concurrent.ConcurrentHashMap;
import java.util.concurrent.ExecutionException;
import java.util.concurrent.TimeUnit;
import tallylock.v1.Lock;
import tallylock.v1.LockServiceGrpc;

/** One Acquire with the gRPC library alone. */
final class OnTheWire {
  /** Kept open, so that it is not their closing that ends a call. */
  private static final Set<ManagedChannel> CHANNELS = ConcurrentHashMap.newKeySet();

  private OnTheWire() {}

  static Map<String, ?> acquire(String address, Command c) throws InterruptedException {
    var builder =
        Grpc.newChannelBuilder(address, InsecureChannelCredentials.create())
            .proxyDetector(target -> null);
    if (c.keepalive()) {
      builder.keepAliveTime(10, TimeUnit.SECONDS);
    }
    ManagedChannel channel = builder.build();
    CHANNELS.add(channel);
    Metadata headers = new Metadata();
    c.headers()
        .forEach(
            (name, value) ->
                headers.put(Metadata.Key.of(name, Metadata.ASCII_STRING_MARSHALLER), value));
    var request = Lock.AcquireRequest.newBuilder().setLock("orders").addKeys(c.key());
    request.getWaitBuilder().setSeconds(c.waitMs() / 1000);
    var call =
        LockServiceGrpc.newFutureStub(channel)
            .withInterceptors(MetadataUtils.newAttachHeadersInterceptor(headers))
            .withCompression(c.gzip() ? "gzip" : "identity")
            .withDeadlineAfter(c.deadlineMs(), TimeUnit.MILLISECONDS)
            .acquire(request.build());
    if (c.cancelMs() != null) {
      Thread.sleep(c.cancelMs());
      call.cancel(true);
    }
    try {
      return Map.of("owner", call.get().getOwner());
    } catch (CancellationException cancelled) {
      return Map.of("error", Status.Code.CANCELLED);
    } catch (ExecutionException failure) {
      return Map.of("error", Status.fromThrowable(failure).getCode());
    }
  }
}
