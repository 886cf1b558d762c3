package checks;

import static checks.Expect.*;

import io.lettuce.core.ClientOptions;
import io.lettuce.core.RedisClient;
import io.lettuce.core.RedisCommandExecutionException;
import io.lettuce.core.RedisFuture;
import io.lettuce.core.ScanArgs;
import io.lettuce.core.ScanIterator;
import io.lettuce.core.api.StatefulRedisConnection;
import io.lettuce.core.api.async.RedisAsyncCommands;
import io.lettuce.core.api.sync.RedisCommands;
import io.lettuce.core.codec.ByteArrayCodec;
import io.lettuce.core.probabilistic.arguments.BfInsertArgs;
import io.lettuce.core.protocol.ProtocolVersion;
import java.util.List;
import java.util.Set;
import java.util.stream.Collectors;

/**
 * Checks Lettuce. .ci/python/redis_clients.py says what it expects of the server.
 *
 * <p>Usage: CheckLettuce URL default|resp2
 */
final class CheckLettuce {
    static void checkFilters(RedisCommands<String, String> client) {
        expect(client.bfReserve("books", 0.001, 1000), "OK");
        expect(client.bfAdd("books", "a"), true);
        expect(client.bfAdd("books", "a"), false);
        expect(client.bfMAdd("books", "a", "b", "c"), List.of(false, true, true));
        var existing = BfInsertArgs.Builder.noCreate();
        expect(client.bfInsert("books", existing, "c", "d"), List.of(false, true));
        expect(client.bfExists("books", "a"), true);
        expect(client.bfExists("books", "z"), false);
        expect(client.bfMExists("books", "d", "z", "b"), List.of(true, false, true));
        expect(client.bfCard("books"), 4L);
        var info = client.bfInfo("books");
        expect(info.getCapacity(), 1000L);
        expect(info.getSize() > 0, true);
        expect(info.getNumberOfFilters(), 1L);
        expect(info.getNumberOfItemsInserted(), 4L);
        expect(info.getExpansionRate(), 2L);

        expect(client.bfExists("missing", "a"), false);
        expect(client.bfAdd("made-by-add", "a"), true);
        var sized = BfInsertArgs.Builder.capacity(500).error(0.001);
        expect(client.bfInsert("made-by-insert", sized, "a", "a"), List.of(true, false));
        expect(client.bfInfo("made-by-insert").getCapacity(), 500L);
    }

    static void checkErrors(RedisCommands<String, String> client) {
        var kind = RedisCommandExecutionException.class;
        expectError(() -> client.bfReserve("books", 0.001, 1000), kind, "item exists");
        expectError(() -> client.bfInfo("missing"), kind, "not found");
        expect(client.bfExists("books", "a"), true);
    }

    static void checkDump(RedisCommands<String, String> client) {
        var dump = client.bfScanDump("books", 0);
        while (dump.getIterator() != 0) {
            expect(client.bfLoadChunk("copy", dump.getIterator(), dump.getData()), "OK");
            dump = client.bfScanDump("books", dump.getIterator());
        }
        expect(client.bfMExists("copy", "a", "d", "z"), List.of(true, true, false));
        expect(client.bfCard("copy"), 4L);
    }

    static void checkKeys(RedisCommands<String, String> client) {
        expect(client.ttl("copy"), -1L);
        expect(client.expire("copy", 1000), true);
        expect(client.rename("copy", "moved"), "OK");
        long ttl = client.ttl("moved");
        expect(ttl > 900 && ttl <= 1000, true);
        expect(client.bfExists("moved", "a"), true);
        expect(client.exists("copy"), 0L);
        expect(client.del("moved", "missing"), 1L);
        expect(client.bfExists("moved", "a"), false);
        expect(client.ttl("moved"), -2L);

        var keys = ScanIterator.scan(client, ScanArgs.Builder.matches("made-*").limit(1));
        expect(keys.stream().collect(Collectors.toSet()), Set.of("made-by-add", "made-by-insert"));
    }

    static List<RedisFuture<?>> sendBatch(RedisAsyncCommands<String, String> client, String key) {
        return List.of(
                client.bfAdd(key, "a"),
                client.bfMAdd(key, "a", "b"),
                client.bfMExists(key, "b", "z"),
                client.expire(key, 1000));
    }

    static void checkBatches(StatefulRedisConnection<String, String> connection) {
        var replies = List.of(true, List.of(false, true), List.of(true, false), true);
        connection.setAutoFlushCommands(false);
        var piped = sendBatch(connection.async(), "piped");
        connection.flushCommands();
        connection.setAutoFlushCommands(true);
        expect(piped.stream().map(reply -> reply.toCompletableFuture().join()).toList(), replies);

        expect(connection.sync().multi(), "OK");
        sendBatch(connection.async(), "queued");
        expect(connection.sync().exec().stream().toList(), replies);
    }

    static void checkBinary(RedisCommands<byte[], byte[]> client) {
        expect(client.bfAdd(BINARY_KEY, BINARY_ITEM), true);
        expect(client.bfMExists(BINARY_KEY, BINARY_ITEM, OTHER_BINARY_ITEM), List.of(true, false));
        expect(client.bfExists(OTHER_BINARY_KEY, BINARY_ITEM), false);
        expect(client.keys("bin*").toArray(), new Object[] {BINARY_KEY});
    }

    static void checkUsers(RedisCommands<String, String> client) {
        expect(client.bfReserve("seen:ann", 0.01, 1000), "OK");
        expect(client.bfMAdd("seen:ann", "a", "b"), List.of(true, true));
        expect(client.bfAdd("seen:bob", "b"), true);
        expect(client.expire("seen:bob", 3600), true);
        expect(client.bfMExists("seen:ann", "a", "b"), List.of(true, true));
        expect(client.del("seen:ann"), 1L);
        expect(client.bfMExists("seen:ann", "a", "b"), List.of(false, false));
        expect(client.bfMExists("seen:bob", "a", "b"), List.of(false, true));
    }

    public static void main(String[] args) {
        try (var client = RedisClient.create(args[0])) {
            if (args[1].equals("resp2")) {
                client.setOptions(
                        ClientOptions.builder().protocolVersion(ProtocolVersion.RESP2).build());
            }
            var connection = client.connect();
            checkFilters(connection.sync());
            checkErrors(connection.sync());
            checkDump(connection.sync());
            checkKeys(connection.sync());
            checkBatches(connection);
            checkBinary(client.connect(ByteArrayCodec.INSTANCE).sync());
            checkUsers(connection.sync());
        }
    }
}
