"""Checks rebuilds from PostgreSQL through psql, and that a query which dies changes nothing.

Usage: sources_postgres.py BINARY RATINGS
"""

import json
import os
import shlex
import signal
import subprocess
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from container import wait_for
from import_formats import PAIRS
from local_postgres import Postgres, local_postgres
from local_server import local_server
from same_keys import AWKWARD_IDS, IMPRESSIONS, SPEC, Check, Client, columns, run_cases

# A query that calls pause() stops at the row in `pauses`.
SCHEMA = """
CREATE TABLE events (n int PRIMARY KEY, user_id bigint, movie text, kind text, at timestamptz);
CREATE TABLE awkward (id text);
CREATE TABLE pauses (n int);
CREATE FUNCTION pause() RETURNS boolean LANGUAGE plpgsql AS $$
BEGIN
    PERFORM pg_sleep(300);
    RETURN true;
END $$;
"""
ROWS = "SELECT user_id, movie, kind, at FROM events"
PAUSING_ROWS = f"{ROWS} WHERE CASE WHEN n = (SELECT n FROM pauses) THEN pause() ELSE true END"
ARRAYS = "SELECT user_id, kind, array_agg(movie) AS items FROM events GROUP BY user_id, kind"
PAUSED = "FROM pg_stat_activity WHERE wait_event = 'PgSleep'"

BY_NAME = {"scope_column": "user_id", "item_column": "movie", "time_column": "at"}
VIEWS = {"where": ["kind=view"]}
Options = Mapping[str, object]


def as_csv(query: str) -> str:
    return f"COPY ({query}) TO STDOUT (FORMAT csv, HEADER)"


def as_text(query: str) -> str:
    return f"COPY ({query}) TO STDOUT"


def flags(options: Options) -> list[str]:
    """The command line's form of a source's keys."""
    return [
        f"--{key.replace('_', '-')}={value}"
        for key, values in options.items()
        for value in (values if isinstance(values, list) else [values])
    ]


@contextmanager
def scheduled(check: Check, command: list[str], options: Options, every: str) -> Iterator[Client]:
    """A server that has built its declared filter `seen` from the command's output."""
    tables: dict[str, Options] = {
        "filters.seen": SPEC,
        "filters.seen.source": {"command": command, **options},
        "filters.seen.rebuild": {"source_lag": "0s", "every": every},
    }
    with (config := check.folder / "bloomgate.toml").open("w") as file:
        for table, keys in tables.items():
            print(f"[{table}]", file=file)
            file.writelines(f"{key} = {json.dumps(value)}\n" for key, value in keys.items())
    with local_server(check.binary, f"--config={config}", "--data-dir=data") as address:
        client = Client(check.binary, address)
        wait_for("a build", lambda: (now := rebuilds(client))["last_success"] or now["failures"])
        status = rebuilds(client)
        assert not status["failures"] and status["last_success"]["rows"] == PAIRS, status
        yield client


def rebuilds(client: Client, name: str = "seen") -> dict[str, Any]:
    return dict(client.call("info", name)["rebuild"])


def whole_queries(check: Check, postgres: Postgres) -> None:
    other_groups = len({event.user for event in check.events if event.kind != "view"})
    numbered = {"scope_column": "1", "item_column": "2", "time_column": "4", "where": ["3=view"]}
    listed = {"scope_column": "user_id", "item_column": "items[]", **VIEWS}
    routes: list[tuple[str, str, Options, int]] = [
        ("csv", as_csv(ROWS), {**BY_NAME, **VIEWS}, IMPRESSIONS),
        ("text", as_text(ROWS), {**numbered, "escapes": "backslash"}, IMPRESSIONS),
        ("arrays", as_csv(ARRAYS), listed, other_groups),
    ]
    for name, statement, options, passed_over in routes:
        command = postgres.psql(statement)
        with check.case(f"scheduled: {name}"), scheduled(check, command, options, "1h") as client:
            check.assert_views("seen", client)
        with check.case(f"rebuild --exec: {name}"):
            source = ["--exec", shlex.join(command), *flags(options)]
            check.load("rebuild", name, *source, passed_over=passed_over)


def awkward_ids(check: Check, postgres: Postgres) -> None:
    pairs = "SELECT a.id AS scope, b.id AS item FROM awkward a, awkward b"
    arrays = f"SELECT scope, array_agg(item) AS items FROM ({pairs}) pairs GROUP BY scope"
    for name, statement, options in [
        ("csv", as_csv(pairs), columns("scope", "item")),
        ("csv-arrays", as_csv(arrays), columns("scope", "items[]")),
        ("text", as_text(pairs), [*columns("1", "2"), "--escapes=backslash"]),
        ("text-arrays", as_text(arrays), [*columns("1", "2[]"), "--escapes=backslash"]),
    ]:
        with check.case(f"awkward ids: {name}"):
            command = shlex.join(postgres.psql(statement))
            check.load_awkward(f"awkward-{name}", "--exec", command, *options)


class DyingQuery:
    """It pauses so late that the rebuild's own check would accept the rows before the pause."""

    def __init__(self, check: Check, postgres: Postgres) -> None:
        self._postgres, self._row = postgres, len(check.events) * 9 // 10
        self._pid = check.folder / "psql.pid"
        note_pid = rf"\! echo $PPID > {shlex.quote(str(self._pid))}"
        # It comes before the rows, so psql has printed it by the time that any arrive.
        notice = "DO $$ BEGIN RAISE NOTICE 'the export begins'; END $$"
        self.command = postgres.psql(note_pid, notice, as_csv(PAUSING_ROWS))
        # Each way to die, with what psql last wrote to its standard error.
        self.deaths: list[tuple[str, Callable[[], None], str]] = [
            ("pg_terminate_backend", self._end_backend, "due to administrator command"),
            ("SIGKILL of psql", self._kill_psql, "the export begins"),
        ]

    @contextmanager
    def pausing(self) -> Iterator[None]:
        self._postgres.query(f"INSERT INTO pauses VALUES ({self._row})")
        try:
            yield
        finally:
            self._postgres.query("DELETE FROM pauses")
            self._end_backend()

    def wait_for_rows(self, client: Client, name: str) -> None:
        wait_for("the query to pause", lambda: self._postgres.query(f"SELECT pid {PAUSED}"), 60)
        wait_for(
            "most rows to reach the server",
            lambda: (rebuilds(client, name)["running"] or {}).get("rows", 0) > PAIRS * 0.6,
            60,
        )

    def _end_backend(self) -> None:
        self._postgres.query(f"SELECT pg_terminate_backend(pid, 60000) {PAUSED}")

    def _kill_psql(self) -> None:
        # The backend would sleep on. The next query is not paused yet, so it is left alone.
        backend = self._postgres.query(f"SELECT pid {PAUSED}")
        os.kill(int(self._pid.read_text()), signal.SIGKILL)
        self._postgres.query(f"SELECT pg_terminate_backend({backend}, 60000)")


def scheduled_death(check: Check, query: DyingQuery, die: Callable[[], None], said: str) -> None:
    with scheduled(check, query.command, {**BY_NAME, **VIEWS}, "3s") as client:
        # Retries pause too, so none can repair the filter before it is looked at.
        with query.pausing():
            query.wait_for_rows(client, "seen")
            success = rebuilds(client)["last_success"]
            die()
            wait_for("the rebuild to fail", lambda: rebuilds(client)["last_failure"], 60)
            status = rebuilds(client)
            print(f"       {status['last_failure']['reason']!r}")
            assert said in status["last_failure"]["reason"], status
            check.assert_views("seen", client)
            assert rebuilds(client)["last_success"] == success
            query.wait_for_rows(client, "seen")
        wait_for("a retry to succeed", lambda: rebuilds(client)["last_success"] != success, 60)
        check.assert_views("seen", client)


def exec_death(check: Check, query: DyingQuery, die: Callable[[], None], said: str) -> None:
    name = f"dying-{check.passed + check.failed}"
    source = ["--exec", shlex.join(query.command), *flags({**BY_NAME, **VIEWS})]
    check.load("rebuild", name, *source, passed_over=IMPRESSIONS)
    success = rebuilds(check.client, name)["last_success"]
    command = [*check.client.command, "rebuild", name, "--source-lag=0s", *source]
    with query.pausing(), subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as rebuild:
        try:
            query.wait_for_rows(check.client, name)
            die()
            _, errors = rebuild.communicate(timeout=60)
        finally:
            rebuild.kill()
    print(f"       {errors!r}")
    assert rebuild.returncode == 1 and said in errors, (rebuild.returncode, errors)
    wait_for("the rebuild to end", lambda: not rebuilds(check.client, name)["running"], 60)
    assert rebuilds(check.client, name)["last_success"] == success
    check.assert_views(name)


def cases(check: Check) -> None:
    with local_postgres() as postgres:
        print("PostgreSQL", postgres.query("SHOW server_version"))
        postgres.query(SCHEMA)
        postgres.insert("events", ((n, *event) for n, event in enumerate(check.events)))
        postgres.insert("awkward", ([text] for text in AWKWARD_IDS))

        whole_queries(check, postgres)
        awkward_ids(check, postgres)
        query = DyingQuery(check, postgres)
        for name, die, said in query.deaths:
            with check.case(f"scheduled: {name}"):
                scheduled_death(check, query, die, said)
            with check.case(f"rebuild --exec: {name}"):
                exec_death(check, query, die, said)


if __name__ == "__main__":
    run_cases(cases)
