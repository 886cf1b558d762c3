"""A server on free loopback ports."""

import json
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from container import wait_for


@contextmanager
def local_server(binary: str, *options: str) -> Iterator[str]:
    """Yields the gRPC address, once the server is ready."""
    with local_listeners(binary, *options) as listening:
        yield listening["address"]


@contextmanager
def local_listeners(binary: str, *options: str) -> Iterator[dict[str, str]]:
    """Yields the log line that has every port's address, once the server is ready."""
    ports = ["--listen=127.0.0.1:0", "--admin-listen=127.0.0.1:0"]
    command = [binary, "serve", "--log-format=json", *ports, *options]
    with tempfile.TemporaryDirectory() as folder:
        log = Path(folder) / "log"
        with (
            log.open("w") as output,
            subprocess.Popen(command, cwd=folder, env={}, stderr=output) as server,
        ):
            try:
                wait_for(
                    "a start", lambda: server.poll() is not None or '"ready"' in log.read_text()
                )
                assert server.poll() is None, log.read_text()
                lines = log.read_text().splitlines()
                (listening,) = [json.loads(line) for line in lines if '"listening"' in line]
                yield listening
            finally:
                server.kill()
