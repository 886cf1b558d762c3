// Checks node-redis. .ci/python/redis_clients.py says what it expects of the server.
//
// Usage: check.mjs URL default|resp2

import { deepEqual, equal, ok, rejects } from "node:assert/strict";
import { createClient, RESP_TYPES } from "redis";

const [url, protocol] = process.argv.slice(2);
const client = createClient(protocol === "resp2" ? { url, RESP: 2 } : { url });
// The client would otherwise reconnect, and hide a connection that the server dropped.
client.on("error", (error) => {
  console.error(error);
  process.exit(1);
});
await client.connect();
const bf = client.bf;
const binary = client.withTypeMapping({ [RESP_TYPES.BLOB_STRING]: Buffer });

async function checkFilters() {
  equal(await bf.reserve("books", 0.001, 1000), "OK");
  equal(await bf.add("books", "a"), true);
  equal(await bf.add("books", "a"), false);
  deepEqual(await bf.mAdd("books", ["a", "b", "c"]), [false, true, true]);
  deepEqual(await bf.insert("books", ["c", "d"], { NOCREATE: true }), [false, true]);
  equal(await bf.exists("books", "a"), true);
  equal(await bf.exists("books", "z"), false);
  deepEqual(await bf.mExists("books", ["d", "z", "b"]), [true, false, true]);
  equal(await bf.card("books"), 4);
  const { Size: size, ...info } = await bf.info("books");
  ok(size > 0);
  deepEqual(info, {
    Capacity: 1000,
    "Number of filters": 1,
    "Number of items inserted": 4,
    "Expansion rate": 2,
  });

  equal(await bf.exists("missing", "a"), false);
  equal(await bf.add("made-by-add", "a"), true);
  const options = { CAPACITY: 500, ERROR: 0.001 };
  deepEqual(await bf.insert("made-by-insert", ["a", "a"], options), [true, false]);
  equal((await bf.info("made-by-insert")).Capacity, 500);
}

async function checkErrors() {
  await rejects(bf.reserve("books", 0.001, 1000), /item exists/);
  await rejects(bf.info("missing"), /not found/);
  equal(await bf.exists("books", "a"), true);
}

async function checkDump() {
  let dump = await binary.bf.scanDump("books", 0);
  while (dump.iterator !== 0) {
    equal(await bf.loadChunk("copy", dump.iterator, dump.chunk), "OK");
    dump = await binary.bf.scanDump("books", dump.iterator);
  }
  deepEqual(await bf.mExists("copy", ["a", "d", "z"]), [true, true, false]);
  equal(await bf.card("copy"), 4);
}

async function checkKeys() {
  equal(await client.ttl("copy"), -1);
  equal(await client.expire("copy", 1000), 1);
  equal(await client.rename("copy", "moved"), "OK");
  const ttl = await client.ttl("moved");
  ok(ttl > 900 && ttl <= 1000, `the TTL is ${ttl}`);
  equal(await bf.exists("moved", "a"), true);
  equal(await client.exists("copy"), 0);
  equal(await client.del(["moved", "missing"]), 1);
  equal(await bf.exists("moved", "a"), false);
  equal(await client.ttl("moved"), -2);

  const found = [];
  for await (const keys of client.scanIterator({ MATCH: "made-*", COUNT: 1 })) {
    found.push(...keys);
  }
  deepEqual(new Set(found), new Set(["made-by-add", "made-by-insert"]));
}

async function checkBatches() {
  const batch = (key) =>
    client
      .multi()
      .bf.add(key, "a")
      .bf.mAdd(key, ["a", "b"])
      .bf.mExists(key, ["b", "z"])
      .expire(key, 1000);
  const replies = [true, [false, true], [true, false], 1];
  deepEqual(await batch("piped").execAsPipeline(), replies);
  deepEqual(await batch("queued").exec(), replies);
}

async function checkBinary() {
  const bytes = (text) => Buffer.from(text, "latin1");
  const [key, item] = [bytes("bin\x00\xff\r\n key"), bytes("\x00\xfe\r\n")];
  equal(await bf.add(key, item), true);
  deepEqual(await bf.mExists(key, [item, bytes("\x00\xfd\r\n")]), [true, false]);
  equal(await bf.exists(bytes("bin\x00\xfe\r\n key"), item), false);
  deepEqual(await binary.keys("bin*"), [key]);
}

async function checkUsers() {
  equal(await bf.reserve("seen:ann", 0.01, 1000), "OK");
  deepEqual(await bf.mAdd("seen:ann", ["a", "b"]), [true, true]);
  equal(await bf.add("seen:bob", "b"), true);
  equal(await client.expire("seen:bob", 3600), 1);
  deepEqual(await bf.mExists("seen:ann", ["a", "b"]), [true, true]);
  equal(await client.del("seen:ann"), 1);
  deepEqual(await bf.mExists("seen:ann", ["a", "b"]), [false, false]);
  deepEqual(await bf.mExists("seen:bob", ["a", "b"]), [false, true]);
}

await checkFilters();
await checkErrors();
await checkDump();
await checkKeys();
await checkBatches();
await checkBinary();
await checkUsers();
await client.close();
