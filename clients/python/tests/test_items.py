"""Every way to give keys and times, and the mistakes that would answer "absent"."""

import enum
import subprocess
import sys
import tracemalloc
import uuid
from datetime import datetime, timedelta, timezone

import bloomgate
import numpy
import pandas
import polars
import pyarrow
import pytest

IDS = [7, 0, 120, 7]
TEXTS = [str(number) for number in IDS]
BYTES = [text.encode() for text in TEXTS]
Number = enum.IntEnum("Number", {"SEVEN": 7})

LISTS = {
    "ints": IDS,
    "texts": TEXTS,
    "bytes": tuple(BYTES),
    "mixed": [Number.SEVEN, b"0", numpy.uint8(120), numpy.str_("7")],
    "bytearrays": [bytearray(it) for it in BYTES],
}
COLUMNS = {
    **{f"numpy {it}": numpy.array(IDS, it) for it in ["i1", "i4", "i8", ">i8", "u2", "u8", "O"]},
    **{f"numpy {it}": numpy.array(TEXTS, it) for it in ["U", "S"]},
    "numpy strided": numpy.repeat(IDS, 2)[::2],
    "numpy unaligned": numpy.frombuffer(b"x" + numpy.array(IDS).tobytes(), "i8", offset=1),
    **{f"pandas {it}": pandas.Series(IDS, dtype=it) for it in ["int64", "Int32", "category", "O"]},
    **{f"pandas text {it}": pandas.Series(TEXTS, dtype=it) for it in ["string", "category", "O"]},
    "pandas index": pandas.Index(TEXTS),
    "polars ints": polars.Series(IDS),
    "polars texts": polars.Series(TEXTS),
    "polars bytes": polars.Series(BYTES),
    "polars categories": polars.Series(TEXTS, dtype=polars.Categorical),
    "polars objects": polars.Series(TEXTS, dtype=polars.Object),
    "polars sliced": polars.Series(["x", *TEXTS])[1:],
    **{
        f"arrow {it}": pyarrow.array(TEXTS, it) for it in ["string", "large_string", "large_binary"]
    },
    "arrow chunks": pyarrow.chunked_array([IDS[:1], [], IDS[1:]], "uint16"),
    "arrow sliced": pyarrow.array([None, *IDS])[1:],
    "arrow dictionary": pyarrow.array(BYTES).dictionary_encode(),
}


@pytest.fixture
def client(server):
    return bloomgate.Client(server.address)


@pytest.mark.parametrize("kind", [*LISTS, *COLUMNS])
def test_all_spellings_are_one_key(client, name, server, kind):
    items, expected = {**LISTS, **COLUMNS}[kind], [True, False, True, True]
    server.cli("add", name, "7", "120")
    server.cli("add", name, "--scope", "7", "7")
    local = bloomgate.Filter(100, false_positive_rate=1e-9, seed=1)
    local.insert(["7", "120"])
    screened = client.screen(name, items, timeout=60)
    for answers in client.contains(name, items), local.contains(items), screened.maybe_present:
        assert isinstance(answers, list if kind in LISTS else numpy.ndarray)
        assert list(answers) == expected
    assert len(screened.unseen([7])) == 2
    assert client.contains_rows(name, items, scopes=items).tolist() == [True, False, False, True]


def test_numbers_outside_64_bits_and_odd_text_keep_their_spelling(client, name, server):
    server.cli("add", name, "--", "-5", str(2**64 - 1), str(2**70), "é 😀", "1")
    items = [1, -5, 2**64 - 1, 2**70, "é 😀", "é 😀".encode(), 5]
    assert client.contains(name, iter(items)) == [True] * 6 + [False]
    assert client.contains(name, numpy.array([1, -5, 5])).tolist() == [True, True, False]
    assert client.contains(name, polars.Series([1, -5, 5])).tolist() == [True, True, False]
    assert client.contains(name, numpy.array([2**64 - 1], "u8")).tolist() == [True]
    client.insert(name, [b"\xff\0"])
    assert client.contains(name, pyarrow.array([b"\xff\0"], pyarrow.binary(2))).tolist() == [True]


@pytest.mark.parametrize(
    "empty", [numpy.array([]), polars.Series([]), pandas.Series([]), pyarrow.array([])]
)
def test_an_empty_column_of_any_type_has_no_answers(client, name, empty):
    assert client.contains(name, empty).tolist() == []
    assert client.contains_rows(name, empty, scopes=empty).tolist() == []


@pytest.mark.parametrize(
    ("items", "cause"),
    [
        ("article-1", "must be a list, not a single str"),
        (b"article-1", "not a single bytes"),
        (memoryview(b"article-1"), "not a single memoryview"),
        (7, "int"),
        ({"ann": [1]}, "not a dict"),
        (polars.Series([uuid.UUID(int=1)], dtype=polars.Object), "of type UUID"),
        (pandas.Series([uuid.UUID(int=1)], dtype="category"), "of type UUID"),
        (pandas.Series([pandas.Period("2026-01")], dtype="category"), "of type Period"),
        (pyarrow.array([bytes(16)], pyarrow.binary(16)).dictionary_encode(), "cast them"),
        ([1, 2.0], r"items\[1\] is the float 2.0"),
        ([numpy.float32(2)], "float32"),
        (["a", None], r"items\[1\] is None"),
        ([True], "of type bool"),
        ([numpy.True_], "of type bool"),
        ([("ann", "a")], "of type tuple"),
        ([uuid.UUID(int=1)], "of type UUID"),
        (numpy.array([1.0]), "float64; floats may have lost digits"),
        (numpy.array([[1, 2]]), "one dimension"),
        (numpy.array(7), "one dimension"),
        (numpy.array([True]), "of type bool"),
        (numpy.array(["2026-01-01"], "M8[ns]"), "datetime64"),
        (numpy.ma.array([1, 2], mask=[0, 1]), r"items\[1\] is None"),
        (pandas.Series([1, None]), "missing value"),
        (pandas.Series([1, None], dtype="Int64"), r"items\[1\] is null"),
        (pandas.Series(["a", None], dtype="category"), r"items\[1\] is null"),
        (pandas.Series([1.5], dtype="category"), "floats"),
        (pandas.DataFrame({"item": ["a"]}), "one column, not this DataFrame"),
        (polars.DataFrame({"item": ["a"]}), "one column, not this DataFrame"),
        (polars.Series([1.0]), "floats"),
        (polars.Series([None]), r"items\[0\] is null"),
        (polars.Series([[1]]), "cast them"),
        (pyarrow.chunked_array([["a"], ["b", None]]), r"items\[2\] is null"),
        (pyarrow.array([bytes(16)], pyarrow.uuid()), "arrow.uuid"),
    ],
)
def test_what_is_not_a_list_of_keys_is_a_type_error(client, name, items, cause):
    local = bloomgate.Filter(100)
    for call in (client.contains, client.screen, client.insert, client.remove, client.insert_rows):
        with pytest.raises(TypeError, match=cause):
            call(name, items)
    with pytest.raises(TypeError, match=cause):
        local.contains(items)


@pytest.mark.parametrize(
    ("scope", "cause"), [(None, "scope is None"), (7.0, "float"), (["a"], "list")]
)
def test_what_is_not_a_scope_is_a_type_error(client, name, scope, cause):
    for call in (client.contains, client.screen, client.insert, client.insert_new, client.remove):
        with pytest.raises(TypeError, match=cause):
            call(name, ["a"], scope=scope)
    with pytest.raises(TypeError, match=cause):
        assert (scope, "a") not in bloomgate.Filter(100)


def test_other_lists_refuse_a_bare_string_and_none(client, name):
    for call in (
        lambda: client.forget(name, "ann"),
        lambda: client.contains_any(name, ["a"]),
        lambda: client.merge(name, name),
        lambda: client.insert_many(name, {"ann": "a"}),
        lambda: client.contains_rows(name, ["a", "b", "c"], scopes="ann"),
        lambda: client.insert_rows(name, ["a"], scopes=None),
        lambda: bloomgate.merge_tokens("token"),
    ):
        with pytest.raises(TypeError, match="must be a list"):
            call()


NOW = datetime.now(timezone(timedelta(hours=-8))).replace(microsecond=0)
TIMES = [NOW - timedelta(hours=40), NOW - timedelta(hours=20)]
SECONDS = [int(time.timestamp()) for time in TIMES]


@pytest.mark.parametrize(
    "times",
    [
        TIMES,
        SECONDS,
        numpy.array(SECONDS),
        numpy.array(SECONDS, float),
        pandas.Series(TIMES),
        pandas.Series(TIMES, dtype="O"),
        polars.Series(TIMES),
        polars.Series(SECONDS, dtype=polars.UInt32),
        polars.Series(SECONDS, dtype=float),
        *(pyarrow.array(TIMES, pyarrow.timestamp(it, "UTC")) for it in ["s", "ms", "us", "ns"]),
    ],
)
def test_times_in_any_form_place_rows_in_the_window(client, name, times):
    assert client.insert_rows(name, ["old", "new"], times=times).skipped_expired == 1
    (match,) = client.explain(name, "new").matches
    assert TIMES[1] <= match.generation_end <= TIMES[1] + timedelta(hours=6)


@pytest.mark.parametrize(
    ("times", "error", "cause"),
    [
        ([datetime(2026, 1, 1)], TypeError, "no time zone"),
        (pandas.Series([datetime(2026, 1, 1)]), TypeError, "no time zone"),
        (polars.Series([datetime(2026, 1, 1)]), TypeError, "no time zone"),
        ([pandas.NaT], TypeError, "missing"),
        ([numpy.datetime64(SECONDS[0], "ns")], TypeError, "datetime64"),
        (["2026-01-01"], TypeError, "not str"),
        (numpy.array(SECONDS[:1], "f4"), TypeError, "float32"),
        (numpy.ma.array(SECONDS[:1], mask=[1]), TypeError, "NoneType"),
        ([SECONDS[0] * 1000], ValueError, "not Unix seconds"),
        (numpy.array([numpy.nan]), ValueError, "not Unix seconds"),
    ],
)
def test_a_time_that_could_be_misread_is_refused(client, name, times, error, cause):
    with pytest.raises(error, match=cause):
        client.insert_rows(name, ["a"], times=times)


@pytest.mark.parametrize("frame", [pandas.DataFrame, polars.DataFrame])
def test_columns_make_no_python_object_for_each_row(client, name, frame):
    rows = frame({"user": range(1000, 101_000), "item": [f"item-{it}" for it in range(100_000)]})
    users, items = rows["user"], rows["item"]
    client.contains_rows(name, items[:1], scopes=users[:1])
    tracemalloc.start()
    try:
        client.contains_rows(name, items, scopes=users)
        # Even a list of shared objects would take 8 bytes a row.
        assert tracemalloc.get_traced_memory()[1] < 2 * len(rows)
    finally:
        tracemalloc.stop()


def test_batches_that_are_no_mapping_are_a_type_error(client, name):
    with pytest.raises(TypeError, match="must map each scope to its items, not be a list"):
        client.insert_many(name, [("ann", ["a"])])


def test_pandas_works_without_pyarrow():
    script = """
import sys
sys.modules["pyarrow"] = None
import bloomgate, pandas
known = bloomgate.Filter(100, false_positive_rate=1e-9)
known.add(7)
for column in [["7", "8"], "string"], [[7, 8], "Int64"], [[7, 8], "category"]:
    assert known.contains(pandas.Series(column[0], dtype=column[1])).tolist() == [True, False]
assert known.insert_rows([1], times=pandas.Series([pandas.Timestamp.now("UTC")])) == 1
"""
    subprocess.run([sys.executable, "-c", script], check=True)
