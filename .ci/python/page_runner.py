"""Runs the code blocks of a Markdown page in order, as a reader would, on free ports."""

import os
import re
import shlex
import subprocess
import tempfile
import textwrap
from collections.abc import Iterator
from contextlib import chdir, contextmanager
from pathlib import Path
from typing import Any

from container import CHECKOUT, wait_for
from kafka_cluster import free_ports

BLOCK = re.compile(r"^( *)```(\w+)\n(.*?)^\1```", re.DOTALL | re.MULTILINE)
# .ci/full/install and .ci/full/guides have done these.
INSTALLS = ("cargo ", "pip ")


class Reader:
    def __init__(self) -> None:
        ports = free_ports()
        grpc, admin, resp = (str(next(ports)) for _ in range(3))
        # What stands on a page, and what is run in its place.
        self.replacements = {"50051": grpc, "6380": resp}
        # The variables of the page's Python blocks.
        self.names: dict[str, Any] = {}
        self.server: subprocess.Popen[bytes] | None = None
        self.env = {name: text for name, text in os.environ.items() if "BLOOMGATE_" not in name}
        self.env |= {
            "BLOOMGATE_SERVER": f"127.0.0.1:{grpc}",
            "BLOOMGATE_LISTEN": f"127.0.0.1:{grpc}",
            "BLOOMGATE_ADMIN_LISTEN": f"127.0.0.1:{admin}",
        }

    def follow(self, page: str) -> Iterator[str]:
        """Yields each block's text once it has run, so that the caller can act between two."""
        blocks = BLOCK.findall((CHECKOUT / page).read_text())
        assert blocks, f"{page} has no code"
        for _, language, indented in blocks:
            text = self.replace(textwrap.dedent(indented))
            match language:
                case "sh":
                    self.script(text)
                case "console":
                    self.console(text)
                case "python":
                    exec(compile(text, page, "exec"), self.names)
                case "toml":
                    Path(text.splitlines()[0].removeprefix("# ")).write_text(text)
                case _:
                    raise AssertionError(f"{page} has a block of {language}")
            yield text

    def read(self, page: str) -> None:
        list(self.follow(page))

    def replace(self, text: str) -> str:
        pattern = "|".join(map(re.escape, self.replacements))
        return re.sub(pattern, lambda found: self.replacements[found[0]], text)

    def script(self, text: str) -> None:
        """A `serve` that is the last line goes on in the background."""
        lines = [line for line in text.splitlines() if not line.startswith(INSTALLS)]
        serves = lines and lines[-1].startswith("bloomgate serve") and "--check" not in lines[-1]
        self.shell("\n".join(lines[:-1] if serves else lines))
        if serves:
            self.serve(lines[-1])

    def console(self, text: str) -> None:
        """In the output that the page shows, `...` stands for anything."""
        for example in re.split(r"^\$ ", text, flags=re.MULTILINE)[1:]:
            command, shown = example.split("\n", 1)
            pattern = ".*".join(map(re.escape, re.split(r"(?m)^\.\.\.\n|\.\.\.", shown)))
            output = self.shell(command)
            assert re.fullmatch(pattern, output, re.DOTALL), f"{command} printed:\n{output}"

    def shell(self, script: str) -> str:
        command = ["bash", "-e", "-o", "pipefail", "-c", script]
        done = subprocess.run(command, env=self.env, capture_output=True, text=True, input="")
        assert done.returncode == 0, f"{script}\nfailed:\n{done.stdout}{done.stderr}"
        return done.stdout

    def serve(self, line: str) -> None:
        """It takes the place of the server that was running."""
        self.stop()
        log = Path("server.log")
        with log.open("w") as output:
            command = shlex.split(self.replace(line))
            server = self.server = subprocess.Popen(command, env=self.env, stderr=output)
        wait_for("a start", lambda: server.poll() is not None or " ready" in log.read_text())
        assert server.poll() is None, log.read_text()

    def stop(self) -> None:
        if self.server:
            self.server.terminate()
            self.server.wait()


@contextmanager
def new_reader() -> Iterator[Reader]:
    """In an empty folder."""
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        reader = Reader()
        try:
            yield reader
        finally:
            reader.stop()
