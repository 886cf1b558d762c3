"""`Filter`, and its exports to and from the server."""

import gzip
import pickle
import subprocess
import time
from datetime import timedelta

import bloomgate
import numpy
import pyarrow
import pytest

from .server import BINARY, ROOT, wait_for

# The ids 0 to 99, in two partitions.
PARTITIONED = ROOT / "tests/golden/v1/partitioned.filter"
IDS = numpy.arange(60_000)
USERS = IDS % 50


def strict(**settings):
    return bloomgate.Filter(1000, false_positive_rate=1e-9, seed=1, **settings)


def test_keys_are_added_found_removed_and_forgotten():
    seen = strict()
    seen.add("plain")
    seen.add(1, scope="ann")
    assert seen.insert([2, 3], scope="ann") == 2
    assert seen.insert_rows([1, 2], scopes=["bob", "cy"]) == 2
    assert [it in seen for it in ("plain", b"plain", 1, ("ann", "1"), ("", "plain"))] == [
        True,
        True,
        False,
        True,
        True,
    ]
    seen.remove([2], scope="ann")
    seen.forget(["bob"])
    assert seen.contains([1, 2, 3], scope="ann") == [True, False, True]
    assert seen.contains_rows([1, 2, 2], scopes=["bob", "cy", "ann"]).tolist() == [
        False,
        True,
        False,
    ]
    assert seen.insert([2], scope="ann", event_time=time.time() - 60) == 0
    seen.insert_rows([2, 5], scopes=["ann", "bob"])
    assert [it in seen for it in (("ann", 2), ("bob", 5), ("bob", 1))] == [True, True, False]
    seen.clear()
    assert "plain" not in seen


def test_it_grows_and_holds_its_rate():
    seen = bloomgate.Filter(5_000, seed=1)
    seen.insert(IDS)
    assert seen.contains(IDS).all()
    mixed = [str(it) if it % 1500 == 0 else it for it in range(0, 2 * len(IDS), 7)]
    one_by_one = [it in seen for it in mixed]
    assert seen.contains(mixed) == one_by_one
    assert seen.contains(pyarrow.array(map(str, mixed))).tolist() == one_by_one
    assert 0 < seen.contains(IDS + len(IDS)).mean() < 0.01
    assert seen.estimated_keys == pytest.approx(len(IDS), rel=0.05)
    assert 0 < seen.estimated_false_positive_rate < 0.01
    assert seen.memory_bytes > len(IDS)
    assert seen.spec.capacity == 5_000


def test_keys_leave_the_window_with_no_upkeep_by_the_caller():
    seen, now = strict(retention=1, rotate_every=1), time.time()
    assert seen.insert_rows(["old", "new", "older"], times=[now - 60, now, now - 90]) == 1
    wait_for("the key to leave", lambda: "new" not in seen)
    assert time.time() >= now + 1


@pytest.mark.parametrize("window", [{}, {"retention": timedelta(days=1), "rotate_every": 3600}])
def test_exports_give_the_same_answers_both_ways(server, new_name, tmp_path, window):
    client, file = bloomgate.Client(server.address), tmp_path / "out.bloom"
    name = client.create(new_name(), 30_000, seed=1, **window).info.name
    client.insert_rows(name, IDS[::2], scopes=USERS[::2])
    client.remove(name, [0], scope=0)
    client.forget(name, [2])
    server.cli("export", name, file)
    loaded = bloomgate.Filter.load(file)
    answers = client.contains_rows(name, IDS, scopes=USERS)
    assert answers[1::2].any(), "false positives must be among the answers that are compared"
    assert (loaded.contains_rows(IDS, scopes=USERS) == answers).all()

    made = bloomgate.Filter(30_000, seed=2, **window)
    made.insert_rows(IDS[1::2], scopes=USERS[1::2])
    made.remove([1], scope=1)
    made.save(file)
    server.cli("restore", name, file, "--replace")
    answers = client.contains_rows(name, IDS, scopes=USERS)
    assert answers[3::2].all() and not answers[1]
    assert (made.contains_rows(IDS, scopes=USERS) == answers).all()


def test_a_partitioned_export_is_asked_and_added_to_part_by_part(tmp_path):
    loaded, file = bloomgate.Filter.load(PARTITIONED), tmp_path / "out.bloom"
    assert loaded.contains(range(500)) == [it < 100 for it in range(500)]
    assert all(it in loaded for it in range(100))
    loaded.insert(range(100, 120))
    for user in range(8):
        loaded.insert(["a"], scope=user)
    loaded.insert_rows(["b"] * 8, scopes=range(8))
    loaded.save(file)

    def check(*arguments):
        command = [BINARY, "check", "--file", file, "--only=maybe", *map(str, arguments)]
        return subprocess.check_output(command, env={}, text=True).split()

    assert check(*range(120)) == [str(it) for it in range(120)]
    assert [check("--scope", user, "a", "b") for user in range(8)] == [["a", "b"]] * 8


def test_it_pickles_and_saves_over_its_own_file(tmp_path):
    seen, file = strict(), tmp_path / "out.bloom"
    seen.save(file)
    seen.add("a")
    seen.save(str(file))
    assert list(tmp_path.iterdir()) == [file]
    for copy in bloomgate.Filter.load(file), pickle.loads(pickle.dumps(seen)):
        assert copy.contains(["a", "b"]) == [True, False]


WHOLE = strict().to_bytes()


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "is not a file from `bloomgate export`"),
        (b"one.example\n", "is not a file from `bloomgate export`"),
        (gzip.compress(WHOLE), "unpack it"),
        (WHOLE[:-1], "is cut short"),
        (WHOLE[:-100] + b"x" + WHOLE[-99:], "is damaged"),
        (WHOLE + WHOLE, "bytes after its end"),
    ],
    ids=["empty", "text", "gzip", "cut", "damaged", "doubled"],
)
def test_a_file_that_may_lack_keys_is_refused(tmp_path, content, cause):
    (tmp_path / "bad").write_bytes(content)
    with pytest.raises(bloomgate.BadFileError, match=f"bad .*{cause}"):
        bloomgate.Filter.load(tmp_path / "bad")
    with pytest.raises(bloomgate.BadFileError, match=cause):
        bloomgate.Filter.from_bytes(content)


def test_one_partitions_snapshot_is_refused(server, tmp_path):
    snapshot = tmp_path / "partition-0-of-2-1.filters"
    snapshot.write_bytes(WHOLE)
    (tmp_path / "link").symlink_to(snapshot)
    with pytest.raises(bloomgate.BadFileError, match="other partitions"):
        bloomgate.Filter.load(tmp_path / "link")
    with pytest.raises(bloomgate.BadFileError, match="other partitions"):
        bloomgate.Client(server.address).restore("never", snapshot)


def test_bad_settings_and_paths_raise_pythons_usual_errors(tmp_path):
    with pytest.raises(ValueError, match="capacity"):
        bloomgate.Filter(0)
    with pytest.raises(ValueError, match="bloom or slots"):
        bloomgate.Filter(1, layout="cuckoo")
    with pytest.raises(FileNotFoundError):
        bloomgate.Filter.load(tmp_path / "nowhere")
    with pytest.raises(IsADirectoryError):
        bloomgate.Filter.load(tmp_path)
