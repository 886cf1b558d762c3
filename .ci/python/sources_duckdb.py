"""Checks the lists and the partitioned folders that DuckDB writes, and its output through --exec.

Usage: sources_duckdb.py BINARY RATINGS
"""

import csv
import shlex
import sys
from pathlib import Path

from container import run
from same_keys import AWKWARD_IDS, IMPRESSIONS, Check, columns, run_cases

# DuckDB would otherwise download an extension that it lacks.
SETTINGS = "SET autoinstall_known_extensions = false; SET threads = 1"
EVENT_TYPES = "{user_id: 'BIGINT', movie: 'VARCHAR', kind: 'VARCHAR', 'at': 'TIMESTAMPTZ'}"
LISTS = "SELECT user_id, kind, list(movie) AS items FROM events GROUP BY ALL"
WITH_EMPTY_LIST = """
    SELECT user_id, list(movie) FILTER (kind = 'view') AS items FROM events GROUP BY user_id
    UNION ALL SELECT 1, []::VARCHAR[]"""
STRUCTS = """
    SELECT user_id, list({movie: movie, 'at': "at"}) AS views
    FROM events WHERE kind = 'view' GROUP BY user_id"""
AWKWARD = "SELECT a.id AS scope, list(b.id) AS items FROM awkward a, awkward b GROUP BY ALL"


class DuckDb:
    """The command-line program, from the environment that this Python is in."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self.program = str(Path(sys.executable).with_name("duckdb"))

    def command(self, statement: str, *options: str) -> list[str]:
        database = str(self._folder / "events.duckdb")
        return [self.program, "-no-init", *options, database, "-c", f"{SETTINGS}; {statement}"]

    def copy(self, query: str, name: str, options: str) -> Path:
        run(*self.command(f"COPY ({query}) TO {literal(self._folder / name)} ({options})"))
        return self._folder / name


def literal(text: str | Path) -> str:
    return "'" + str(text).replace("'", "''") + "'"


def cases(check: Check) -> None:
    duckdb = DuckDb(check.folder)
    print("DuckDB", run(duckdb.program, "--version").strip())
    with (path := check.folder / "events.csv").open("w", newline="") as table:
        csv.writer(table).writerows(check.events)
    events = f"read_csv({literal(path)}, header = false, columns = {EVENT_TYPES})"
    run(*duckdb.command(f"CREATE TABLE events AS FROM {events}"))
    awkward = ", ".join(map(literal, AWKWARD_IDS))
    run(*duckdb.command(f"CREATE TABLE awkward AS SELECT unnest([{awkward}]) AS id"))

    other_groups = len({event.user for event in check.events if event.kind != "view"})
    views = "--where=kind=view"
    rows = [*columns("user_id", "movie"), "--time-column=at", views]
    lists = columns("user_id", "items[]")
    structs = [*columns("user_id", "views[].movie"), "--time-column=views[].at"]
    # The folder of impressions is left out whole, so its rows are not counted.
    hive = "PARTITION_BY (kind)"
    for name, query, written, options, passed_over in [
        ("lists.csv", LISTS, "FORMAT csv", [*lists, views], other_groups),
        ("lists.parquet", LISTS, "FORMAT parquet", [*lists, views], other_groups),
        ("lists.jsonl", LISTS, "FORMAT json", [*lists, views], other_groups),
        ("empty-list.csv", WITH_EMPTY_LIST, "FORMAT csv", lists, 1),
        ("empty-list.parquet", WITH_EMPTY_LIST, "FORMAT parquet", lists, 1),
        ("structs.parquet", STRUCTS, "FORMAT parquet", structs, 0),
        ("structs-v2.parquet", STRUCTS, "FORMAT parquet, PARQUET_VERSION v2", structs, 0),
        ("hive-parquet", "FROM events", f"FORMAT parquet, {hive}", rows, 0),
        ("hive-csv", "FROM events", f"FORMAT csv, {hive}", rows, 0),
    ]:
        with check.case(f"import: {name}"):
            path = duckdb.copy(query, name, written)
            check.load("import", name, path, *options, passed_over=passed_over)

    for name, query, options, passed_over in [
        ("rows", "FROM events", rows, IMPRESSIONS),
        ("lists", LISTS, [*lists, views], other_groups),
    ]:
        with check.case(f"rebuild --exec: {name}"):
            command = shlex.join(duckdb.command(query, "-readonly", "-csv"))
            check.load("rebuild", name, "--exec", command, *options, passed_over=passed_over)

    for form in ("csv", "parquet"):
        with check.case(f"awkward ids: {form}"):
            path = duckdb.copy(AWKWARD, f"awkward.{form}", f"FORMAT {form}")
            check.load_awkward(path.name, path, *columns("scope", "items[]"))
    with check.case("awkward ids: --exec"):
        command = shlex.join(duckdb.command(AWKWARD, "-readonly", "-csv"))
        check.load_awkward("awkward-exec", "--exec", command, *columns("scope", "items[]"))


if __name__ == "__main__":
    run_cases(cases)
