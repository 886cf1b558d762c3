"""`screen`, which must never call an unknown candidate unseen."""

import asyncio
import time

import bloomgate
import pytest

from .conftest import address_of
from .server import wait_for

CANDIDATES = [10, 11, 12, 13, 14]


def test_only_the_maybes_go_to_the_exact_store(client, name):
    client.insert(name, [11, 13, 14], scope="ann")
    screened = client.screen(name, iter(CANDIDATES), scope="ann", timeout=60, max_fallthrough=1)
    assert (screened.error, screened.maybe_present) == (None, [False, True, False, True, True])
    assert screened.to_check == [11, 13, 14]
    # Redis, for one, gives ids back as bytes.
    assert screened.unseen({b"11", "14"}) == [10, 12, 13]
    assert screened.unseen([10]) == [11, 12, 13, 14]
    with pytest.raises(ValueError, match="b'0', which is not a candidate"):
        screened.unseen([1, 0, 1])


def test_the_result_does_not_follow_later_changes_to_the_list(client, name):
    client.insert(name, [11])
    candidates = CANDIDATES.copy()
    screened = client.screen(name, candidates, timeout=60)
    candidates.reverse()
    assert screened.to_check == [11]


def test_every_failure_makes_all_a_maybe(connect, start, silent):
    server = start()
    missing = connect(server.address).screen("missing", CANDIDATES, timeout=60)
    too_long = connect(server.address).screen("missing", ["x" * 9000] * 5, timeout=60)
    server.stop()
    for screened, error in (
        (missing, bloomgate.NotFoundError),
        (too_long, bloomgate.InvalidArgumentError),
        (connect(server.address).screen("f", CANDIDATES, timeout=60), bloomgate.UnreachableError),
        (connect(address_of(silent)).screen("f", CANDIDATES, timeout=0.005), TimeoutError),
        (connect(address_of(silent)).screen("f", CANDIDATES, timeout=-1), TimeoutError),
    ):
        assert isinstance(screened.error, error)
        assert screened.maybe_present == [True] * 5
        assert screened.to_check == screened.candidates


@pytest.mark.parametrize(("cap", "checked", "unseen"), [(3, [10, 11, 12], [10, 12]), (0, [], [])])
def test_candidates_past_the_cap_are_neither_checked_nor_unseen(client, cap, checked, unseen):
    screened = client.screen("missing", CANDIDATES, timeout=60, max_fallthrough=cap)
    assert screened.maybe_present == [True] * 5
    assert screened.to_check == checked
    assert screened.unseen([11]) == unseen


def test_a_bad_cap_is_refused_before_any_outage(client, name):
    with pytest.raises(ValueError, match="max_fallthrough"):
        client.screen(name, CANDIDATES, max_fallthrough=-1)
    with pytest.raises(TypeError):
        client.screen(name, CANDIDATES, max_fallthrough=0.2)


def test_failures_are_logged_at_most_every_ten_seconds(client, caplog, monkeypatch):
    for now in (100, 109, 110):
        monkeypatch.setattr("bloomgate._connection.monotonic", lambda now=now: now)
        client.screen("missing", CANDIDATES, timeout=60)
    assert ["NotFoundError" in message for message in caplog.messages] == [True, True]


def test_a_reply_that_came_in_time_counts_although_the_event_loop_was_busy(server, name):
    other = bloomgate.Client(server.address)
    other.insert(name, [11], scope="ann")

    async def main():
        client = bloomgate.AsyncClient(server.address)
        await client.info(name)
        # Frozen, the server cannot answer before this loop has gone on to other work.
        server.freeze()
        screening = asyncio.create_task(client.screen(name, CANDIDATES, timeout=0.5))
        await asyncio.sleep(0)
        deadline = time.monotonic() + 0.6
        server.thaw()
        # The lookup has no scope, so the server counts it.
        wait_for("the reply", lambda: other.info(name).scope_mismatches)
        wait_for("the deadline", lambda: time.monotonic() > deadline)
        assert (await screening).error is None

    asyncio.run(main())
