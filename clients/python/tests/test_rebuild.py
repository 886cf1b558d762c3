"""Rebuilds from rows that Python reads. Only a whole source may replace a filter's keys."""

import asyncio
from datetime import timedelta

import bloomgate
import pytest

from .server import wait_for


def test_a_rebuild_swaps_in_the_rows_and_keeps_inserts_made_meanwhile(client, name):
    client.insert(name, ["old"], scope="ann")
    week = timedelta(days=7)
    rebuild = client.begin_rebuild(
        name, force=True, capacity=70_000, retention=week, rotate_every=week / 4
    )
    assert rebuild.last_insert is not None
    rebuild.send(range(20_000), scopes=["ann"] * 20_000)
    client.insert(name, ["live"], scope="ann")
    assert client.info(name).rebuild.running is not None
    assert client.contains(name, ["old", 5], scope="ann") == [True, False]
    rebuilt = rebuild.commit()
    assert (rebuilt.inserted, rebuilt.info.rebuild.last_success.rows) == (20_000, 20_000)
    assert (rebuilt.info.spec.capacity, rebuilt.info.spec.retention) == (70_000, week)
    assert client.contains(name, ["old", "live", 19_999], scope="ann") == [False, True, True]


def test_an_empty_source_is_refused(client, name):
    client.insert(name, ["old"])
    with pytest.raises(bloomgate.FailedPreconditionError):
        client.begin_rebuild(name).commit()
    assert client.contains(name, ["old"]) == [True]


def test_a_source_that_lost_rows_cannot_be_committed(client, name):
    client.insert(name, ["old"])
    rebuild = client.begin_rebuild(name, force=True)
    rebuild.send(["a"])
    with pytest.raises(TypeError):
        rebuild.send([1.5])
    with pytest.raises(bloomgate.AbortedError, match="a send failed"):
        rebuild.commit()
    assert client.contains(name, ["old"]) == [True]


def test_sends_that_overlap_end_the_rebuild(server, name):
    async def main():
        async with bloomgate.AsyncClient(server.address) as client:
            rebuild = await client.begin_rebuild(name, force=True)
            # The first send cannot end before the second has begun.
            server.freeze()
            try:
                sends = [rebuild.send([b"x" * 8000] * 5000), rebuild.send(["b"])]
                first, second = map(asyncio.ensure_future, sends)
                with pytest.raises(bloomgate.AbortedError):
                    await second
            finally:
                server.thaw()
            await first
            with pytest.raises(bloomgate.AbortedError, match="overlapped"):
                await rebuild.commit()

    asyncio.run(main())


def test_leaving_the_block_or_cancelling_keeps_the_old_keys(server, name):
    client = bloomgate.Client(server.address)
    client.insert(name, ["old"])
    with client.begin_rebuild(name, force=True) as rebuild:
        rebuild.send(["a"])
    wait_for("the rebuild to end", lambda: client.info(name).rebuild.running is None)
    assert not client.cancel_rebuild(name)
    rebuild = client.begin_rebuild(name, force=True)
    assert client.cancel_rebuild(name)
    with pytest.raises(bloomgate.AbortedError):
        rebuild.commit()
    assert client.contains(name, ["old", "a"]) == [True, False]
