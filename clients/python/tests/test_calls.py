"""Each call, through both clients."""

from datetime import datetime, timedelta, timezone

import bloomgate
import numpy
import pytest


def ago(**span):
    return datetime.now(timezone.utc) - timedelta(**span)


def test_an_insert_is_found_only_in_its_scope(client, name, server):
    reply = client.insert(name, ["a", "b"], scope="ann")
    assert reply.maybe_present_before == [False, False]
    assert client.contains(name, ["a", "c"], scope="ann", after=reply.token) == [True, False]
    assert client.contains(name, ["a"], scope="bob") == [False]
    assert client.contains(name, []) == []
    assert server.cli("check", name, "--scope", "ann", "b") == "b\tmaybe\n"


def test_a_lookup_fails_without_the_insert_of_its_token(client, name, connect, start):
    other = connect(start().address)
    other.create("f", 100)
    token = other.insert("f", ["a"]).token
    for lookup in (
        lambda: client.contains(name, ["a"], after=token),
        lambda: client.contains(name, [1], after=token),
        lambda: client.contains_any([name], ["a"], after=token),
        lambda: client.contains_each([name], ["a"], after=token),
        lambda: client.contains_rows(name, ["a"], scopes=["s"], after=token),
    ):
        with pytest.raises(bloomgate.UnavailableError):
            lookup()
    assert isinstance(
        client.screen(name, ["a"], after=token, timeout=60).error, bloomgate.UnavailableError
    )
    later = other.insert("f", ["b"]).token
    assert bloomgate.merge_tokens([later, token]) == later


def test_a_long_list_is_split_and_answered_in_order(client, name):
    items = [f"item-{nth}" for nth in range(25_000)]
    client.insert(name, items[::7])
    assert client.contains(name, items) == [nth % 7 == 0 for nth in range(25_000)]


def test_an_event_that_is_too_old_is_skipped(client, name):
    assert client.insert(name, ["old"], event_time=ago(days=3)).skipped_expired == 1
    assert client.insert_new(name, ["old"], event_time=ago(days=3)).skipped_expired == 1
    assert client.insert_many(name, {"": ["old"]}, event_time=ago(days=3))[0].skipped_expired == 1
    assert client.insert(name, ["new"], event_time=ago(hours=1).timestamp()).skipped_expired == 0
    assert client.contains(name, ["old", "new"]) == [False, True]


def test_insert_new_tells_of_each_key_once(client, name):
    assert client.insert_new(name, ["a", "b", "a"], scope=7).is_new == [True, True, False]
    assert client.insert_new(name, ["b", "c"], scope="7").is_new == [False, True]


def test_insert_many_replies_for_each_scope(client, name):
    replies = client.insert_many(name, {"ann": [1, 2], 9: ["x"]})
    assert [len(reply.maybe_present_before) for reply in replies] == [2, 1]
    assert client.contains_rows(name, [2, "x", "x"], scopes=["ann", 9, "ann"]).tolist() == [
        True,
        True,
        False,
    ]


def test_rows_of_many_messages_keep_their_scopes_and_times(client, name):
    ids = numpy.arange(20_000)
    times = numpy.where(ids % 2, ago(days=3).timestamp(), ago(hours=1).timestamp())
    reply = client.insert_rows(name, ids, scopes=ids % 11, times=times)
    assert (reply.inserted, reply.skipped_expired) == (10_000, 10_000)
    found = client.contains_rows(name, ids, scopes=ids % 11, after=reply.token)
    assert (found == (ids % 2 == 0)).all()
    client.remove_rows(name, ids[:-2], scopes=ids[:-2] % 11)
    assert ids[client.contains_rows(name, ids, scopes=ids % 11)].tolist() == [19_998]


def test_a_bad_row_is_found_before_any_is_sent(client, name):
    with pytest.raises(bloomgate.InvalidArgumentError, match=r"items\[20000\] is 8193 bytes"):
        client.insert_rows(name, ["a"] * 20_000 + ["x" * 8193])
    with pytest.raises(bloomgate.InvalidArgumentError, match="2 items, but 1 scopes"):
        client.insert_rows(name, ["a", "b"], scopes=["ann"])
    with pytest.raises(bloomgate.InvalidArgumentError, match="2 items, but 3 times"):
        client.insert_rows(name, ["a", "b"], times=[ago(hours=1)] * 3)
    assert client.info(name).stats.estimated_keys == 0


def test_several_filters_answer_together_or_each(client, name, new_name):
    other = client.create(new_name(), 100, false_positive_rate=1e-9).info.name
    client.insert(name, ["a"])
    client.insert(other, ["b"])
    assert client.contains_any([name, other], ["a", "b", "c"]) == [True, True, False]
    assert client.contains_each([name, other], ["a", "b"]) == [[True, False], [False, True]]


def test_removals_leave_a_cut_off_and_are_explained(client, name):
    client.insert(name, ["a", "b"], scope="ann")
    (match,) = client.explain(name, "a", scope="ann").matches
    assert match.expires_at > ago(hours=-23)
    cut_off = ago(hours=1).replace(microsecond=123_000)
    client.remove(name, ["a"], scope="ann", cut_off=cut_off)
    why = client.explain(name, "a", scope="ann")
    assert (why.maybe_present, why.is_removed, why.cut_off) == (False, True, cut_off)
    assert client.insert(name, ["a"], scope="ann", event_time=cut_off).skipped_removed == 1
    assert client.contains(name, ["a", "b"], scope="ann") == [False, True]
    assert client.forget(name, ["ann"]).erasure.by > ago(hours=-23)
    assert client.contains(name, ["b"], scope="ann") == [False]


def test_filters_are_created_described_changed_and_dropped(client, new_name):
    name, day = new_name(), timedelta(days=1)
    settings = {
        "false_positive_rate": 0.02,
        "retention": day,
        "rotate_every": timedelta(hours=1),
        "no_grow": True,
        "shards": 2,
        "seed": 5,
        "layout": "slots",
    }
    assert client.create(name, 1000, **settings).is_new
    assert not client.create(name, 1000, **settings).is_new
    assert client.info(name).spec == bloomgate.results.Spec(capacity=1000, **settings)
    assert name in [info.name for info in client.list_filters()]
    spec = client.update(name, retention=day / 2, no_grow=False, shards=4).spec
    assert (spec.retention, spec.no_grow, spec.shards) == (day / 2, False, 4)

    client.insert(name, ["a"], scope="ann")
    client.contains(name, ["a", "b"])
    assert client.report_outcomes(name, true_absents=90, false_maybes=10, false_absents=1) is None
    info = client.info(name)
    assert (info.reported.keys, info.reported.false_positives, info.false_absents) == (100, 10, 1)
    assert (info.key_scopes, info.scope_mismatches) == ("scoped", 2)
    assert client.snapshot().filters_written > 0
    assert client.clear(name).stats.estimated_keys == 0
    assert client.drop(name) is None
    assert name not in [info.name for info in client.list_filters()]


@pytest.mark.parametrize(
    ("op", "answers"), [("union", [True] * 3), ("intersection", [False, True, False])]
)
def test_a_merge_makes_a_union_or_an_intersection(client, new_name, op, answers):
    first, second = (client.create(new_name(), 1000, seed=1).info.name for _ in range(2))
    client.insert(first, [1, 2])
    client.insert(second, [2, 3])
    client.merge(first, [second], op=op)
    assert client.contains(first, [1, 2, 3]) == answers


def test_an_export_restores_and_a_failed_one_leaves_the_old_file(client, name, new_name, tmp_path):
    file, copy = tmp_path / "out.bloom", new_name()
    client.insert(name, ["a"])
    assert client.export(name, file) == file.stat().st_size
    with pytest.raises(bloomgate.NotFoundError):
        client.export("missing", file)
    assert list(tmp_path.iterdir()) == [file]
    client.restore(copy, str(file))
    assert client.contains(copy, ["a", "b"]) == [True, False]
    with pytest.raises(bloomgate.AlreadyExistsError):
        client.restore(copy, file)
    client.restore(copy, file, replace=True)
    with pytest.raises(FileNotFoundError, match="nowhere"):
        client.restore(copy, tmp_path / "nowhere")
    with pytest.raises(FileNotFoundError, match="nowhere"):
        client.export(name, tmp_path / "nowhere" / "out")


def test_statuses_become_named_exceptions(client, name, connect, start):
    with pytest.raises(bloomgate.NotFoundError, match="missing"):
        client.contains("missing", ["a"])
    with pytest.raises(bloomgate.AlreadyExistsError, match="capacity"):
        client.create(name, 7)
    with pytest.raises(ValueError, match="false_positive_rate") as raised:
        client.create("bad", 7, false_positive_rate=0.9)
    assert isinstance(raised.value, bloomgate.InvalidArgumentError)
    small = start("--max-memory=64MiB")
    client = connect(small.address, timeout=0.2)
    with pytest.raises(bloomgate.ResourceExhaustedError):
        client.create("large", 10**9)
    small.freeze()
    with pytest.raises(bloomgate.DeadlineExceededError, match="200ms"):
        client.info("large")
    small.stop()
    with pytest.raises(bloomgate.UnreachableError, match=small.address):
        connect(small.address).info("large")


def test_a_client_can_start_before_its_server_and_outlives_a_restart(connect, start):
    server = start()
    server.cli("create", "f", "--capacity=100")
    server.stop()
    client = connect(server.address)
    for item in ("a", "b"):
        server.start()
        client.insert("f", [item])
        assert client.contains("f", ["a", item]) == [True, True]
        server.stop()


def test_a_closed_client_refuses_calls(client, name):
    client.close()
    with pytest.raises(RuntimeError, match="closed"):
        client.contains(name, ["a"])
