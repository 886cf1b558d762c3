"""PostgreSQL on a free loopback port, in a temporary folder."""

import csv
import io
import os
import pwd
import secrets
import shutil
import signal
import subprocess
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from container import attempt, run, wait_for
from kafka_cluster import HOST, free_ports


class Postgres:
    def __init__(self, port: int, passfile: Path) -> None:
        self._connection = f"host={HOST} port={port} user=postgres passfile={passfile}"
        # The same, for a psql whose command line does not say.
        self.environment = {
            "PGHOST": HOST,
            "PGPORT": str(port),
            "PGUSER": "postgres",
            "PGPASSFILE": str(passfile),
        }

    def psql(self, *statements: str) -> list[str]:
        """A command line that needs nothing from the environment."""
        program = shutil.which("psql")
        assert program, "psql is missing"
        options = ["--no-psqlrc", "--no-password", "--quiet", "--set=ON_ERROR_STOP=1"]
        commands = [word for statement in statements for word in ("-c", statement)]
        return [program, *options, f"--dbname={self._connection}", *commands]

    def query(self, statement: str) -> str:
        return run(*self.psql(statement), "--tuples-only", "--no-align").strip()

    def insert(self, table: str, rows: Iterable[Sequence[object]]) -> None:
        csv.writer(text := io.StringIO(), lineterminator="\n").writerows(rows)
        run(*self.psql(f"COPY {table} FROM STDIN (FORMAT csv)"), stdin=text.getvalue())


@contextmanager
def local_postgres() -> Iterator[Postgres]:
    with tempfile.TemporaryDirectory(prefix="bloomgate-postgres-") as name:
        folder, port, password = Path(name), next(free_ports()), secrets.token_hex()
        (folder / "password").write_text(password)
        (passfile := folder / "passfile").write_text(f"*:*:*:*:{password}\n")
        passfile.chmod(0o600)

        how: dict[str, Any] = {"cwd": folder}
        # PostgreSQL refuses to run as root.
        if os.geteuid() == 0:
            nobody = pwd.getpwnam("nobody")
            how |= {"user": nobody.pw_uid, "group": nobody.pw_gid, "extra_groups": []}
            for path in (folder, folder / "password"):
                os.chown(path, nobody.pw_uid, nobody.pw_gid)

        login = ["--username=postgres", "--auth=scram-sha-256", "--pwfile=password"]
        initdb = ["initdb", "--no-sync", "--no-locale", "--encoding=UTF8", *login, "data"]
        subprocess.run(initdb, check=True, stdout=subprocess.DEVNULL, **how)

        listen = [f"--listen_addresses={HOST}", f"--port={port}", "--unix_socket_directories="]
        command = ["postgres", "-D", "data", *listen, "--fsync=off", "--jit=off"]
        postgres, log = Postgres(port, passfile), folder / "log"
        with log.open("w") as output, subprocess.Popen(command, stderr=output, **how) as server:

            def answers() -> bool:
                assert server.poll() is None, log.read_text()
                return attempt(*postgres.psql("SELECT")).returncode == 0

            try:
                wait_for("PostgreSQL to start", answers)
                yield postgres
            finally:
                # The immediate shutdown, which ends the backends too.
                server.send_signal(signal.SIGQUIT)
