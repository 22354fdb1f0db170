package dev.tallylock;

import io.grpc.ClientCall;
import io.grpc.Metadata;
import io.grpc.Status;
import io.grpc.StatusRuntimeException;
import java.time.Duration;
import java.util.concurrent.BlockingQueue;
import java.util.concurrent.LinkedBlockingQueue;
import java.util.concurrent.TimeUnit;
import java.util.function.Consumer;

/** The replies of one gRPC call, which a thread waits for or a listener is told of. */
final class Replies<R> extends ClientCall.Listener<R> {
  private record News<R>(R reply, StatusRuntimeException end) {}

  private final ClientCall<?, R> call;
  private final BlockingQueue<News<R>> unread = new LinkedBlockingQueue<>();
  private Consumer<News<R>> listener = unread::add;

  Replies(ClientCall<?, R> call) {
    this.call = call;
  }

  /**
   * Waits for the next reply.
   *
   * @throws StatusRuntimeException once the call has ended, however that was
   */
  R next(Duration timeout) throws InterruptedException {
    News<R> news = unread.poll(TimeUnit.NANOSECONDS.convert(timeout), TimeUnit.NANOSECONDS);
    if (news == null) {
      throw Status.DEADLINE_EXCEEDED.asRuntimeException();
    }
    if (news.end != null) {
      throw news.end;
    }
    call.request(1);
    return news.reply;
  }

  /** From now on, and with what is unread. Neither may block. */
  void listen(Consumer<R> onReply, Runnable onEnd) {
    synchronized (this) {
      listener =
          news -> {
            if (news.end == null) {
              onReply.accept(news.reply);
            } else {
              onEnd.run();
            }
          };
      unread.forEach(listener);
    }
    call.request(Integer.MAX_VALUE);
  }

  void cancel() {
    call.cancel("the client has no more use for the call", null);
  }

  @Override
  public synchronized void onMessage(R reply) {
    listener.accept(new News<>(reply, null));
  }

  @Override
  public synchronized void onClose(Status status, Metadata trailers) {
    listener.accept(new News<>(null, status.asRuntimeException(trailers)));
  }
}
