"""Checks redis-py. .ci/python/redis_clients.py says what it expects of the server.

Usage: check.py sync|asyncio URL default|resp2
"""

import asyncio
import inspect
import sys
from collections.abc import Callable
from typing import Any

import redis
import redis.asyncio


async def reply(result: Any) -> Any:
    """Lets one set of checks serve both clients."""
    return await result if inspect.isawaitable(result) else result


async def expect(result: Any, wanted: object) -> None:
    got = await reply(result)
    assert got == wanted, f"got {got!r}, not {wanted!r}"


async def expect_error(call: Callable[[], Any], text: str) -> None:
    try:
        got = await reply(call())
    except redis.ResponseError as error:
        assert text in str(error), error
    else:
        raise AssertionError(f"got {got!r}, not the error {text!r}")


async def check_filters(client: Any) -> None:
    bf = client.bf()
    await expect(bf.reserve("books", 0.001, 1000), True)
    await expect(bf.add("books", "a"), 1)
    await expect(bf.add("books", "a"), 0)
    await expect(bf.madd("books", "a", "b", "c"), [0, 1, 1])
    await expect(bf.insert("books", ["c", "d"], noCreate=True), [0, 1])
    await expect(bf.exists("books", "a"), 1)
    await expect(bf.exists("books", "z"), 0)
    await expect(bf.mexists("books", "d", "z", "b"), [1, 0, 1])
    await expect(bf.card("books"), 4)
    info = await reply(bf.info("books"))
    assert (info.capacity, info.insertedNum, info.filterNum) == (1000, 4, 1), vars(info)
    assert info.size > 0 and info.expansionRate == 2, vars(info)

    await expect(bf.exists("missing", "a"), 0)
    await expect(bf.add("made-by-add", "a"), 1)
    await expect(bf.insert("made-by-insert", ["a", "a"], capacity=500, error=0.001), [1, 0])
    assert (await reply(bf.info("made-by-insert"))).capacity == 500


async def check_errors(client: Any) -> None:
    await expect_error(lambda: client.bf().reserve("books", 0.001, 1000), "item exists")
    await expect_error(lambda: client.bf().info("missing"), "not found")
    await expect(client.bf().exists("books", "a"), 1)


async def check_dump(client: Any) -> None:
    bf, cursor = client.bf(), 0
    while True:
        cursor, chunk = await reply(bf.scandump("books", cursor))
        if cursor == 0:
            break
        assert await reply(bf.loadchunk("copy", cursor, chunk)) in (b"OK", True)
    await expect(bf.mexists("copy", "a", "d", "z"), [1, 1, 0])
    await expect(bf.card("copy"), 4)


async def check_keys(client: Any) -> None:
    await expect(client.ttl("copy"), -1)
    await expect(client.expire("copy", 1000), True)
    await expect(client.rename("copy", "moved"), True)
    assert 900 < await reply(client.ttl("moved")) <= 1000
    await expect(client.bf().exists("moved", "a"), 1)
    await expect(client.exists("copy"), 0)
    await expect(client.delete("moved", "missing"), 1)
    await expect(client.bf().exists("moved", "a"), 0)
    await expect(client.ttl("moved"), -2)

    cursor, found = 0, set()
    while True:
        cursor, keys = await reply(client.scan(cursor, match="made-*", count=1))
        found.update(keys)
        if cursor == 0:
            break
    assert found == {b"made-by-add", b"made-by-insert"}, found


async def check_batches(client: Any) -> None:
    for key, is_transaction in [("piped", False), ("queued", True)]:
        batch = client.pipeline(transaction=is_transaction)
        batch.bf().add(key, "a")
        batch.bf().madd(key, "a", "b")
        batch.bf().mexists(key, "b", "z")
        batch.expire(key, 1000)
        await expect(batch.execute(), [1, [0, 1], [1, 0], True])


async def check_binary(client: Any) -> None:
    key, item = b"bin\x00\xff\r\n key", b"\x00\xfe\r\n"
    await expect(client.bf().add(key, item), 1)
    await expect(client.bf().mexists(key, item, b"\x00\xfd\r\n"), [1, 0])
    await expect(client.bf().exists(key.replace(b"\xff", b"\xfe"), item), 0)
    await expect(client.keys("bin*"), [key])


async def check_users(client: Any) -> None:
    bf = client.bf()
    await expect(bf.reserve("seen:ann", 0.01, 1000), True)
    await expect(bf.madd("seen:ann", "a", "b"), [1, 1])
    await expect(bf.add("seen:bob", "b"), 1)
    await expect(client.expire("seen:bob", 3600), True)
    await expect(bf.mexists("seen:ann", "a", "b"), [1, 1])
    await expect(client.delete("seen:ann"), 1)
    await expect(bf.mexists("seen:ann", "a", "b"), [0, 0])
    await expect(bf.mexists("seen:bob", "a", "b"), [0, 1])


async def main(flavour: str, url: str, protocol: str) -> None:
    options: dict[str, Any] = {"protocol": 2} if protocol == "resp2" else {}
    library: Any = {"sync": redis, "asyncio": redis.asyncio}[flavour]
    client = library.from_url(url, **options)
    await check_filters(client)
    await check_errors(client)
    await check_dump(client)
    await check_keys(client)
    await check_batches(client)
    await check_binary(client)
    await check_users(client)
    await reply(client.aclose() if flavour == "asyncio" else client.close())


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))
