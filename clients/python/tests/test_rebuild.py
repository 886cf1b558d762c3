"""Rebuilds from rows that Python reads. Only a whole source may replace a filter's keys."""

import asyncio
from datetime import timedelta

import bloomgate
import pytest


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


@pytest.mark.parametrize(("items", "options"), [([1.5], {}), (["b"], {"scope": "mistyped"})])
def test_a_source_that_lost_rows_cannot_be_committed(client, name, items, options):
    client.insert(name, ["old"])
    rebuild = client.begin_rebuild(name, force=True)
    rebuild.send(["a"])
    with pytest.raises(TypeError):
        rebuild.send(items, **options)
    with pytest.raises(bloomgate.AbortedError, match="a send failed"):
        rebuild.commit()
    assert client.contains(name, ["old"]) == [True]


def test_sends_that_overlap_end_the_rebuild(server, name):
    async def main():
        async with bloomgate.AsyncClient(server.address) as client:
            rebuild = await client.begin_rebuild(name, force=True)
            first = rebuild.send(["a"])
            with pytest.raises(bloomgate.AbortedError):
                await rebuild.send(["b"])
            await first
            with pytest.raises(bloomgate.AbortedError, match="overlapped"):
                await rebuild.commit()

    asyncio.run(main())


def test_a_send_that_is_cancelled_before_it_starts_ends_the_rebuild(server, name):
    async def main():
        async with await bloomgate.AsyncClient(server.address).begin_rebuild(name) as rebuild:
            with pytest.raises(asyncio.TimeoutError):
                await asyncio.wait_for(rebuild.send(["a"]), 0)
            with pytest.raises(bloomgate.AbortedError):
                await rebuild.commit()

    asyncio.run(main())


def test_leaving_the_block_or_cancelling_keeps_the_old_keys(server, name):
    client = bloomgate.Client(server.address)
    client.insert(name, ["old"])
    # Each must have ended on the server before the next can begin.
    for _ in range(30):
        with client.begin_rebuild(name, force=True) as rebuild:
            rebuild.send(["a"])
    assert not client.cancel_rebuild(name)
    rebuild = client.begin_rebuild(name, force=True)
    assert client.cancel_rebuild(name)
    with pytest.raises(bloomgate.AbortedError):
        rebuild.commit()
    assert client.contains(name, ["old", "a"]) == [True, False]
