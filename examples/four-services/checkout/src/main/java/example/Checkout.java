package example;

import dev.tallylock.Hold;
import dev.tallylock.model.Grant;
import dev.tallylock.spring.Locked;
import dev.tallylock.spring.OwnerHeadersInterceptor;
import org.springframework.boot.SpringApplication;
import org.springframework.boot.autoconfigure.SpringBootApplication;
import org.springframework.boot.web.context.WebServerInitializedEvent;
import org.springframework.context.event.EventListener;
import org.springframework.web.bind.annotation.PathVariable;
import org.springframework.web.bind.annotation.PostMapping;
import org.springframework.web.bind.annotation.RestController;
import org.springframework.web.client.RestClient;

/** The first service: it takes the order's lock, and calls the next one under it. */
@SpringBootApplication
@RestController
public class Checkout {
  private final RestClient next =
      RestClient.builder()
          .baseUrl(System.getenv("NEXT_URL"))
          .requestInterceptor(new OwnerHeadersInterceptor())
          .build();

  public static void main(String[] arguments) {
    SpringApplication.run(Checkout.class, arguments);
  }

  @PostMapping("/{orderId}")
  @Locked(lock = "orders", keys = "#orderId")
  public String checkout(@PathVariable String orderId) {
    Grant grant = Hold.current().orElseThrow().grants().get(0);
    String rest = next.post().uri("/{orderId}", orderId).retrieve().body(String.class);
    return "Spring: depth %d, token %d\n%s".formatted(grant.depth(), grant.fencingToken(), rest);
  }

  @EventListener
  void announce(WebServerInitializedEvent event) {
    System.out.println("listening on " + event.getWebServer().getPort());
  }
}
