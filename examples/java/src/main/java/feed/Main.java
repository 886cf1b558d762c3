package feed;

import io.grpc.StatusRuntimeException;
import java.io.IOException;
import java.time.Duration;
import java.util.List;

/** A command line for trying {@link Seen}. */
public final class Main {
  // The first call also has to load classes and connect. A running feed can allow far less.
  private static final Duration TIMEOUT = Duration.ofSeconds(4);
  private static final Duration PATIENCE = Duration.ofSeconds(10);

  private Main() {}

  public static void main(String[] args) throws IOException, InterruptedException {
    if (args.length < 2 || !List.of("view", "screen").contains(args[0])) {
      fail("usage: feed view|screen USER ARTICLE...");
    }
    // Java replaces bytes that the locale lacks, which would make another key of an argument.
    if (String.join("", args).contains("\uFFFD")) {
      fail("an argument is not text in this locale; try LC_ALL=C.UTF-8");
    }
    String user = args[1];
    List<String> articles = List.of(args).subList(2, args.length);

    String server = env("BLOOMGATE_SERVER", "127.0.0.1:50051");
    try (var seen = new Seen(server, env("BLOOMGATE_TOKEN", ""), env("BLOOMGATE_CA_CERT", ""))) {
      if (args[0].equals("view")) {
        seen.view(user, articles, PATIENCE);
        return;
      }
      List<Boolean> maybe = seen.screen(user, articles, TIMEOUT);
      for (int i = 0; i < articles.size(); i++) {
        System.out.println(articles.get(i) + "\t" + (maybe.get(i) ? "maybe" : "absent"));
      }
    } catch (StatusRuntimeException error) {
      fail("not recorded: " + error.getStatus());
    }
  }

  private static String env(String name, String fallback) {
    String value = System.getenv(name);
    return value == null || value.isEmpty() ? fallback : value;
  }

  private static void fail(String message) {
    System.err.println(message);
    System.exit(1);
  }
}
