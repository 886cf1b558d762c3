package checks;

import static checks.Expect.*;

import java.net.URI;
import java.util.HashSet;
import java.util.List;
import java.util.Map;
import java.util.Set;
import redis.clients.jedis.BuilderFactory;
import redis.clients.jedis.CommandArguments;
import redis.clients.jedis.CommandObject;
import redis.clients.jedis.PipeliningBase;
import redis.clients.jedis.RedisClient;
import redis.clients.jedis.bloom.BFInsertParams;
import redis.clients.jedis.bloom.RedisBloomProtocol.BloomFilterCommand;
import redis.clients.jedis.exceptions.JedisDataException;
import redis.clients.jedis.params.ScanParams;

/**
 * Checks Jedis. .ci/python/redis_clients.py says what it expects of the server.
 *
 * <p>Usage: CheckJedis URL default|resp2
 */
final class CheckJedis {
    static void checkFilters(RedisClient client) {
        expect(client.bfReserve("books", 0.001, 1000), "OK");
        expect(client.bfAdd("books", "a"), true);
        expect(client.bfAdd("books", "a"), false);
        expect(client.bfMAdd("books", "a", "b", "c"), List.of(false, true, true));
        var existing = BFInsertParams.insertParams().noCreate();
        expect(client.bfInsert("books", existing, "c", "d"), List.of(false, true));
        expect(client.bfExists("books", "a"), true);
        expect(client.bfExists("books", "z"), false);
        expect(client.bfMExists("books", "d", "z", "b"), List.of(true, false, true));
        expect(client.bfCard("books"), 4L);
        var info = client.bfInfo("books");
        expect((Long) info.remove("Size") > 0, true);
        expect(info, Map.of(
                "Capacity", 1000L,
                "Number of filters", 1L,
                "Number of items inserted", 4L,
                "Expansion rate", 2L));

        expect(client.bfExists("missing", "a"), false);
        expect(client.bfAdd("made-by-add", "a"), true);
        var sized = BFInsertParams.insertParams().capacity(500).error(0.001);
        expect(client.bfInsert("made-by-insert", sized, "a", "a"), List.of(true, false));
        expect(client.bfInfo("made-by-insert").get("Capacity"), 500L);
    }

    static void checkErrors(RedisClient client) {
        var kind = JedisDataException.class;
        expectError(() -> client.bfReserve("books", 0.001, 1000), kind, "item exists");
        expectError(() -> client.bfInfo("missing"), kind, "not found");
        expect(client.bfExists("books", "a"), true);
    }

    static void checkDump(RedisClient client) {
        var dump = client.bfScanDump("books", 0);
        while (dump.getKey() != 0) {
            expect(client.bfLoadChunk("copy", dump.getKey(), dump.getValue()), "OK");
            dump = client.bfScanDump("books", dump.getKey());
        }
        expect(client.bfMExists("copy", "a", "d", "z"), List.of(true, true, false));
        expect(client.bfCard("copy"), 4L);
    }

    static void checkKeys(RedisClient client) {
        expect(client.ttl("copy"), -1L);
        expect(client.expire("copy", 1000), 1L);
        expect(client.rename("copy", "moved"), "OK");
        long ttl = client.ttl("moved");
        expect(ttl > 900 && ttl <= 1000, true);
        expect(client.bfExists("moved", "a"), true);
        expect(client.exists("copy"), false);
        expect(client.del("moved", "missing"), 1L);
        expect(client.bfExists("moved", "a"), false);
        expect(client.ttl("moved"), -2L);

        var found = new HashSet<String>();
        var cursor = ScanParams.SCAN_POINTER_START;
        do {
            var page = client.scan(cursor, new ScanParams().match("made-*").count(1));
            found.addAll(page.getResult());
            cursor = page.getCursor();
        } while (!cursor.equals(ScanParams.SCAN_POINTER_START));
        expect(found, Set.of("made-by-add", "made-by-insert"));
    }

    static void checkBatch(PipeliningBase batch, Runnable finish, String key) {
        var add = batch.bfAdd(key, "a");
        var madd = batch.bfMAdd(key, "a", "b");
        var mexists = batch.bfMExists(key, "b", "z");
        var expire = batch.expire(key, 1000);
        finish.run();
        expect(add.get(), true);
        expect(madd.get(), List.of(false, true));
        expect(mexists.get(), List.of(true, false));
        expect(expire.get(), 1L);
    }

    /** Jedis's own BF methods take only strings. */
    static boolean flag(RedisClient client, BloomFilterCommand command, byte[] key, byte[] item) {
        var arguments = new CommandArguments(command).key(key).add(item);
        return client.executeCommand(new CommandObject<>(arguments, BuilderFactory.BOOLEAN));
    }

    static void checkBinary(RedisClient client) {
        expect(flag(client, BloomFilterCommand.ADD, BINARY_KEY, BINARY_ITEM), true);
        expect(flag(client, BloomFilterCommand.EXISTS, BINARY_KEY, BINARY_ITEM), true);
        expect(flag(client, BloomFilterCommand.EXISTS, BINARY_KEY, OTHER_BINARY_ITEM), false);
        expect(flag(client, BloomFilterCommand.EXISTS, OTHER_BINARY_KEY, BINARY_ITEM), false);
        expect(client.keys(bytes("bin*")).toArray(), new Object[] {BINARY_KEY});
    }

    static void checkUsers(RedisClient client) {
        expect(client.bfReserve("seen:ann", 0.01, 1000), "OK");
        expect(client.bfMAdd("seen:ann", "a", "b"), List.of(true, true));
        expect(client.bfAdd("seen:bob", "b"), true);
        expect(client.expire("seen:bob", 3600), 1L);
        expect(client.bfMExists("seen:ann", "a", "b"), List.of(true, true));
        expect(client.del("seen:ann"), 1L);
        expect(client.bfMExists("seen:ann", "a", "b"), List.of(false, false));
        expect(client.bfMExists("seen:bob", "a", "b"), List.of(false, true));
    }

    public static void main(String[] args) {
        var url = URI.create(args[0] + (args[1].equals("resp2") ? "?protocol=2" : ""));
        try (var client = RedisClient.create(url)) {
            checkFilters(client);
            checkErrors(client);
            checkDump(client);
            checkKeys(client);
            try (var pipeline = client.pipelined()) {
                checkBatch(pipeline, pipeline::sync, "piped");
            }
            try (var transaction = client.multi()) {
                checkBatch(transaction, transaction::exec, "queued");
            }
            checkBinary(client);
            checkUsers(client);
        }
    }
}
