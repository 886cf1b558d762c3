package feed;

import feed.bloomgate.ContainsRequest;
import feed.bloomgate.FilterServiceGrpc;
import feed.bloomgate.InsertRequest;
import io.grpc.ChannelCredentials;
import io.grpc.ConnectivityState;
import io.grpc.Deadline;
import io.grpc.Grpc;
import io.grpc.InsecureChannelCredentials;
import io.grpc.ManagedChannel;
import io.grpc.Metadata;
import io.grpc.Status;
import io.grpc.StatusRuntimeException;
import io.grpc.TlsChannelCredentials;
import io.grpc.stub.MetadataUtils;
import java.io.File;
import java.io.IOException;
import java.time.Duration;
import java.util.Collections;
import java.util.List;
import java.util.Set;
import java.util.concurrent.Executors;
import java.util.concurrent.ScheduledExecutorService;
import java.util.concurrent.ThreadLocalRandom;
import java.util.concurrent.TimeUnit;

/** What each user has seen. Make one for the process, and share it between threads. */
public final class Seen implements AutoCloseable {
  private static final System.Logger LOG = System.getLogger(Seen.class.getName());
  private static final String FILTER = "seen";
  private static final Duration INSERT_TIMEOUT = Duration.ofSeconds(2);
  // A repeat would get the same answer.
  private static final Set<Status.Code> REFUSALS =
      Set.of(
          Status.Code.INVALID_ARGUMENT,
          Status.Code.NOT_FOUND,
          Status.Code.PERMISSION_DENIED,
          Status.Code.UNAUTHENTICATED);

  private final ManagedChannel channel;
  private final FilterServiceGrpc.FilterServiceBlockingStub stub;
  private final ScheduledExecutorService timer = Executors.newSingleThreadScheduledExecutor();

  /** An empty {@code token} is none, and an empty {@code caCert} path means no TLS. */
  public Seen(String server, String token, String caCert) throws IOException {
    ChannelCredentials credentials =
        caCert.isEmpty()
            ? InsecureChannelCredentials.create()
            : TlsChannelCredentials.newBuilder().trustManager(new File(caCert)).build();
    channel = Grpc.newChannelBuilder(server, credentials).build();
    var headers = new Metadata();
    if (!token.isEmpty()) {
      var authorization = Metadata.Key.of("authorization", Metadata.ASCII_STRING_MARSHALLER);
      headers.put(authorization, "Bearer " + token);
    }
    stub =
        FilterServiceGrpc.newBlockingStub(channel)
            .withInterceptors(MetadataUtils.newAttachHeadersInterceptor(headers));
    timer.scheduleWithFixedDelay(this::reconnect, 1, 1, TimeUnit.SECONDS);
  }

  /** For each article, whether the user may have seen it. A failed call is "maybe" for all. */
  public List<Boolean> screen(String user, List<String> articles, Duration timeout) {
    var request =
        ContainsRequest.newBuilder().setFilter(FILTER).setScope(user).addAllItems(articles).build();
    try {
      return stub.withDeadlineAfter(timeout).contains(request).getMaybePresentList();
    } catch (StatusRuntimeException error) {
      LOG.log(System.Logger.Level.WARNING, "not screened: " + error.getStatus());
      return Collections.nCopies(articles.size(), true);
    }
  }

  /**
   * Records views, and repeats the call until the server acknowledges it, which is always safe.
   *
   * @throws StatusRuntimeException if the server refuses, or a call fails after {@code patience}.
   *     Keep the views and send them again later: a view that is lost answers "absent".
   */
  public void view(String user, List<String> articles, Duration patience)
      throws InterruptedException {
    var request =
        InsertRequest.newBuilder().setFilter(FILTER).setScope(user).addAllItems(articles).build();
    var giveUp = Deadline.after(patience.toMillis(), TimeUnit.MILLISECONDS);
    for (long pause = 50; ; pause = Math.min(2 * pause, 500)) {
      try {
        stub.withDeadlineAfter(INSERT_TIMEOUT).insert(request);
        return;
      } catch (StatusRuntimeException error) {
        if (REFUSALS.contains(error.getStatus().getCode()) || giveUp.isExpired()) {
          throw error;
        }
      }
      // Random, so that callers do not all come back at once.
      Thread.sleep(ThreadLocalRandom.current().nextLong(pause, 2 * pause));
    }
  }

  // After a restart of the server, gRPC would otherwise wait up to two minutes to reconnect.
  private void reconnect() {
    if (channel.getState(false) == ConnectivityState.TRANSIENT_FAILURE) {
      channel.resetConnectBackoff();
    }
  }

  @Override
  public void close() {
    timer.shutdown();
    channel.shutdown();
  }
}
