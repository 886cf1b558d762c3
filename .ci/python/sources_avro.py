"""Checks imports of the Avro container files that fastavro writes.

Usage: sources_avro.py BINARY RATINGS
"""

from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import fastavro
from same_keys import IMPRESSIONS, Check, columns, run_cases

AT = {"name": "at", "type": {"type": "long", "logicalType": "timestamp-micros"}}
KIND = {"name": "kind", "type": {"type": "enum", "name": "Kind", "symbols": ["impression", "view"]}}
MOVIE = {"name": "movie", "type": ["null", "string"]}
USER = {"name": "user", "type": "long"}


def record(name: str, *fields: object) -> dict[str, Any]:
    return {"type": "record", "name": name, "namespace": "feed", "fields": list(fields)}


def write(path: Path, schema: Any, records: Iterable[Any], codec: str = "null") -> Path:
    with path.open("wb") as file:
        fastavro.writer(file, schema, records, codec=codec)
    return path


def cases(check: Check) -> None:
    print("fastavro", fastavro.__version__)
    rows = [event._asdict() for event in check.events]
    named = [*columns("user", "movie"), "--time-column=at"]
    views = [*named, "--where=kind=view"]
    event = record("Event", USER, MOVIE, KIND, AT)

    for codec in ("null", "deflate", "snappy", "zstandard"):
        with check.case(f"import: {codec}"):
            path = write(check.folder / f"{codec}.avro", event, rows, codec)
            check.load("import", codec, path, *views, passed_over=IMPRESSIONS)

    with check.case("import: a folder whose files have different schemas"):
        (folder := check.folder / "changed").mkdir()
        tags = {"name": "tags", "type": {"type": "map", "values": "double"}, "default": {"x": 1.5}}
        half = len(rows) // 2
        write(folder / "1.avro", event, rows[:half])
        write(folder / "2.avro", record("Event", tags, AT, KIND, MOVIE, USER), rows[half:])
        check.load("import", "changed", folder, *views, passed_over=IMPRESSIONS)

    with check.case("import: a union of records with the same fields"):
        union = [record(name, USER, MOVIE, AT) for name in ("Impression", "View")]
        typed = ((f"feed.{row['kind'].title()}", row) for row in rows)
        path = write(check.folder / "union.avro", union, typed)
        check.load("import", "union", path, *named, "--where=@type=View", passed_over=IMPRESSIONS)

    with check.case("import: arrays of records"):
        by_user = defaultdict(list)
        for row in rows:
            if row["kind"] == "view":
                by_user[row["user"]].append(row)
        array = {"name": "views", "type": {"type": "array", "items": record("View", MOVIE, AT)}}
        histories = ({"user": user, "views": seen} for user, seen in by_user.items())
        path = write(check.folder / "arrays.avro", record("History", array, USER), histories)
        options = [*columns("user", "views[].movie"), "--time-column=views[].at"]
        check.load("import", "arrays", path, *options, passed_over=0)


if __name__ == "__main__":
    run_cases(cases)
