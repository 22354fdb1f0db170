// The cycles of bench/app/locking.ts, on AWS's lock client. One job in and one report out per line.
import com.amazonaws.services.dynamodbv2.AcquireLockOptions;
import com.amazonaws.services.dynamodbv2.AmazonDynamoDBLockClient;
import com.amazonaws.services.dynamodbv2.AmazonDynamoDBLockClientOptions;
import com.amazonaws.services.dynamodbv2.LockItem;
import java.net.URI;
import java.util.ArrayList;
import java.util.List;
import java.util.Queue;
import java.util.Scanner;
import java.util.UUID;
import java.util.concurrent.ConcurrentLinkedQueue;
import java.util.concurrent.TimeUnit;
import java.util.concurrent.atomic.AtomicInteger;
import software.amazon.awssdk.services.dynamodb.DynamoDbClient;

public class Peer {
  public static void main(String[] args) throws Exception {
    Thread.setDefaultUncaughtExceptionHandler(
        (thread, error) -> {
          error.printStackTrace();
          System.exit(1);
        });
    DynamoDbClient store = DynamoDbClient.builder().endpointOverride(URI.create(args[0])).build();
    System.out.println("ready");
    for (Scanner jobs = new Scanner(System.in); jobs.hasNextLine(); ) {
      System.out.println(new Peer(jobs.nextLine().split(",", -1)).run(store, args[1]));
    }
    System.exit(0);
  }

  final int callers, calls, durationMs, holdMs, pollMs;
  final String key;
  final Queue<Double> waitsMs = new ConcurrentLinkedQueue<>();
  final AtomicInteger started = new AtomicInteger(), grants = new AtomicInteger();
  double endsAt;

  Peer(String[] job) {
    callers = Integer.parseInt(job[0]);
    calls = Integer.parseInt(job[1]);
    durationMs = Integer.parseInt(job[2]);
    holdMs = Integer.parseInt(job[3]);
    pollMs = Integer.parseInt(job[4]);
    key = job[5];
  }

  String run(DynamoDbClient store, String table) throws Exception {
    List<AmazonDynamoDBLockClient> clients = new ArrayList<>();
    List<Thread> threads = new ArrayList<>();
    for (int caller = 0; caller < callers; caller++) {
      var options = AmazonDynamoDBLockClientOptions.builder(store, table);
      var client =
          new AmazonDynamoDBLockClient(
              options.withPartitionKeyName("pk").withSortKeyName("sk").build());
      clients.add(client);
      threads.add(new Thread(() -> cycle(client)));
    }
    double startedAt = now();
    endsAt = durationMs > 0 ? startedAt + durationMs : Double.POSITIVE_INFINITY;
    threads.forEach(Thread::start);
    for (Thread thread : threads) thread.join();
    double elapsedMs = Math.min(now(), endsAt) - startedAt;
    for (var client : clients) client.close();
    return "{\"grants\":%s,\"waitsMs\":%s,\"elapsedMs\":%s}".formatted(grants, waitsMs, elapsedMs);
  }

  void cycle(AmazonDynamoDBLockClient client) {
    try {
      while (durationMs > 0 ? now() < endsAt : started.getAndIncrement() < calls) {
        double askedAt = now();
        LockItem lock = client.acquireLock(request());
        waitsMs.add(now() - askedAt);
        if (now() <= endsAt) grants.incrementAndGet();
        if (holdMs > 0) Thread.sleep(holdMs);
        client.releaseLock(lock);
      }
    } catch (InterruptedException error) {
      throw new IllegalStateException(error);
    }
  }

  AcquireLockOptions request() {
    var request =
        AcquireLockOptions.builder(key.isEmpty() ? UUID.randomUUID().toString() : key)
            .withSortKey("lock")
            .withTimeUnit(TimeUnit.MILLISECONDS)
            .withAdditionalTimeToWaitForLock(30_000L);
    return (pollMs < 0 ? request : request.withRefreshPeriod((long) pollMs)).build();
  }

  static double now() {
    return System.nanoTime() / 1e6;
  }
}
