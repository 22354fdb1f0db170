package dev.tallylock.spring;

import dev.tallylock.Owners;
import java.io.IOException;
import java.util.Map;
import org.springframework.http.HttpRequest;
import org.springframework.http.client.ClientHttpRequestExecution;
import org.springframework.http.client.ClientHttpRequestInterceptor;
import org.springframework.http.client.ClientHttpResponse;

/** Makes the services that a RestClient or RestTemplate calls the same owner. */
public final class OwnerHeadersInterceptor implements ClientHttpRequestInterceptor {
  @Override
  public ClientHttpResponse intercept(
      HttpRequest request, byte[] body, ClientHttpRequestExecution next) throws IOException {
    Map<String, String> headers = Owners.headers();
    // Instrumentation's own traceparent names a nearer span.
    if (request.getHeaders().getFirst("traceparent") != null) {
      headers.remove("traceparent");
    }
    request.getHeaders().setAll(headers);
    return next.execute(request, body);
  }
}
