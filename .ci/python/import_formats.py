"""Checks that a log gives the same keys in every format, as other programs write and query them.

Usage: import_formats.py BINARY RATINGS
"""

import csv
import gzip
import json
import subprocess
import sys
import tempfile
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

import grpc
import pyarrow
import pyarrow.parquet

PAIRS = 100_000
NAMED = ["--scope-column", "user", "--item-column", "movie", "--time-column", "at"]


class Rating(NamedTuple):
    user: int
    movie: str  # with its leading zeros
    stars: int
    at: datetime


def read_ratings(path: Path) -> list[Rating]:
    rows = (line.split("::") for line in path.read_text().splitlines())
    return [
        Rating(int(user), movie, int(stars), datetime.fromtimestamp(int(at), UTC))
        for user, movie, stars, at in rows
    ]


def write_copies(ratings: list[Rating], folder: Path) -> Iterator[tuple[Path, list[str]]]:
    """Yields each copy with the flags that read it."""
    with (path := folder / "ratings.csv").open("w", newline="") as table:
        csv.writer(table).writerows([Rating._fields, *ratings])
    yield path, NAMED

    with gzip.open(path := folder / "ratings.jsonl.gz", "wt") as lines:
        for user, movie, _, at in ratings:
            print(json.dumps({"user": {"id": user}, "movie": movie, "at": str(at)}), file=lines)
    yield path, ["--scope-column", "user.id", *NAMED[2:]]

    columns = pyarrow.Table.from_pylist([rating._asdict() for rating in ratings])
    pyarrow.parquet.write_table(columns, path := folder / "ratings.parquet")
    yield path, NAMED

    decimals = columns.set_column(0, "user", columns["user"].cast(pyarrow.decimal128(38, 0)))
    pyarrow.parquet.write_table(
        decimals,
        path := folder / "int96-decimal-delta.parquet",
        use_deprecated_int96_timestamps=True,
        use_dictionary=False,
        column_encoding={"movie": "DELTA_BYTE_ARRAY"},
        data_page_version="2.0",
        compression="zstd",
        row_group_size=30_000,
        write_page_checksum=True,
    )
    yield path, NAMED

    days = columns.append_column("dt", columns["at"].cast(pyarrow.date32()))
    pyarrow.parquet.write_to_dataset(days, path := folder / "by-day", partition_cols=["dt"])
    (path / "_SUCCESS").write_text("{}")
    yield path, [*NAMED[:-1], "dt"]


@contextmanager
def serve(binary: str) -> Iterator[str]:
    """Runs a server on loopback, and yields its address."""
    ports = ["--listen", "127.0.0.1:0", "--admin-listen", "127.0.0.1:0"]
    command = [binary, "serve", "--in-memory", "--log-format", "json", *ports]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as server:
        try:
            events = map(json.loads, server.stderr or [])
            address = next(event for event in events if event["message"] == "listening")["address"]
            next(event for event in events if event["message"] == "ready")
            yield address
        finally:
            server.kill()


def count_found(address: str, name: str, movies: dict[int, list[str]]) -> tuple[int, int]:
    """How many of the pairs the filter has, and how many that were never in the log."""
    messages, services = grpc.protos_and_services("bloomgate/v1/filter.proto")
    requests = (
        messages.ContainsStreamRequest(filter=name, scope=str(user), items=[*rated, "unrated"])
        for user, rated in movies.items()
    )
    found = invented = 0
    with grpc.insecure_channel(address, options=[("grpc.enable_http_proxy", 0)]) as channel:
        for reply in services.FilterServiceStub(channel).ContainsStream(requests):
            *rated, unrated = reply.maybe_present
            found += sum(rated)
            invented += unrated
    return found, invented


def main(binary: str, original: Path) -> bool:
    ratings = read_ratings(original)
    movies = defaultdict(list)
    for rating in ratings:
        movies[rating.user].append(rating.movie)
    numbered = ["--delimiter", "::", "--scope-column", "1", "--item-column", "2"]

    passed = True
    with serve(binary) as address, tempfile.TemporaryDirectory() as folder:
        client = [binary, "--server", address]
        for path, flags in [(original, numbered), *write_copies(ratings, Path(folder))]:
            # At this rate a misread pair cannot pass as a false positive.
            size = ["--capacity", str(PAIRS), "--fpr", "1e-11"]
            name = f"from-{path.name}"
            subprocess.run([*client, "create", name, *size], check=True, stdout=subprocess.DEVNULL)
            subprocess.run([*client, "import", name, str(path), *flags], check=True)
            found, invented = count_found(address, name, movies)
            print(f"{path.name}: found {found:,} of {PAIRS:,}, and {invented} others", flush=True)
            passed &= (found, invented) == (PAIRS, 0)
    return passed


if __name__ == "__main__":
    sys.exit(0 if main(sys.argv[1], Path(sys.argv[2])) else 1)
