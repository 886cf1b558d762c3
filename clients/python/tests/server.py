"""The real server, on free loopback ports."""

import json
import os
import signal
import subprocess
import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

_T = TypeVar("_T")

ROOT = Path(__file__).resolve().parents[3]
BINARY = os.getenv("BLOOMGATE_BIN") or str(ROOT / "target/debug/bloomgate")
PATIENCE_SECONDS = 60


def wait_for(what: str, find: Callable[[], _T | None]) -> _T:
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not (found := find()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.005)
    return found


class Server:
    def __init__(self, folder: Path, *flags: str) -> None:
        self.folder, self.flags, self.address = folder, flags, "127.0.0.1:0"
        self.start()

    def start(self) -> None:
        """After a stop, it comes back on the same port."""
        log = self.folder / "log"
        ports = [f"--listen={self.address}", "--admin-listen=127.0.0.1:0"]
        command = [BINARY, "serve", "--log-format=json", *ports, *self.flags]
        with log.open("w") as output:
            self.process = subprocess.Popen(command, cwd=self.folder, env={}, stderr=output)
        wait_for("a start", lambda: self.process.poll() is not None or '"ready"' in log.read_text())
        assert self.process.poll() is None, log.read_text()
        (line,) = [line for line in log.read_text().splitlines() if '"listening"' in line]
        self.address = json.loads(line)["address"]

    def stop(self) -> None:
        self.process.kill()
        self.process.wait()

    def freeze(self) -> None:
        """It keeps its sockets, and answers nothing."""
        self.process.send_signal(signal.SIGSTOP)
        os.waitpid(self.process.pid, os.WUNTRACED)

    def thaw(self) -> None:
        self.process.send_signal(signal.SIGCONT)

    def cli(self, *arguments: str | Path, stdin: str = "") -> str:
        command = [BINARY, "--server", self.address, *arguments]
        done = subprocess.run(command, input=stdin, env={}, text=True, capture_output=True)
        assert done.returncode == 0, done.stderr
        return done.stdout
