"""Runs programs as a container engine would, for the checks of the image and of deploy/."""

import ctypes
import os
import re
import shlex
import shutil
import signal
import subprocess
import tempfile
import time
import urllib.request
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parents[2]
CLONE_NEWNET = 0x40000000

Command = Sequence[str | Path]


def isolate_network() -> None:
    """Leaves this process and its children only loopback, with every port free."""
    if ctypes.CDLL(None, use_errno=True).unshare(CLONE_NEWNET) != 0:
        raise OSError(ctypes.get_errno(), "cannot make a network namespace")
    run("ip", "link", "set", "lo", "up")


def attempt(
    *command: str | Path, stdin: str = "", env: Mapping[str, str] | None = None
) -> subprocess.CompletedProcess[str]:
    """Runs a command with `env` in place of the caller's own BLOOMGATE_ variables."""
    inherited = {name: text for name, text in os.environ.items() if "BLOOMGATE_" not in name}
    return subprocess.run(
        command, input=stdin, env={**inherited, **(env or {})}, capture_output=True, text=True
    )


def run(*command: str | Path, stdin: str = "", env: Mapping[str, str] | None = None) -> str:
    done = attempt(*command, stdin=stdin, env=env)
    assert done.returncode == 0, f"{command} failed:\n{done.stdout}{done.stderr}"
    return done.stdout


def assert_refused(done: subprocess.CompletedProcess[str], reason: str) -> None:
    said = done.stdout + done.stderr
    assert done.returncode != 0, f"{done.args} succeeded, but should fail with {reason!r}"
    assert re.search(reason, said), f"{done.args} should fail with {reason!r}, not:\n{said}"


def wait_for(what: str, condition: Callable[[], object], seconds: float = 120) -> None:
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, f"timed out waiting for {what}"
        time.sleep(0.2)


def http_get(port: int, path: str, host: str = "127.0.0.1") -> str | None:
    """The body, or None unless the answer is a success."""
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        with opener.open(f"http://{host}:{port}{path}", timeout=5) as reply:
            return str(reply.read().decode())
    except OSError:
        return None


@contextmanager
def background(command: Command) -> Iterator[subprocess.Popen[bytes]]:
    """Kills the process when the block ends, and shows the end of its log if the block failed."""
    with (
        tempfile.TemporaryFile("w+") as log,
        subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log) as process,
    ):
        try:
            yield process
        except BaseException:
            log.seek(0)
            print(f"--- {command[0]}\n{log.read()[-3000:]}")
            raise
        finally:
            process.kill()


def root_with(folder: Path, program: str | Path, path: str) -> Path:
    """Makes a root file system that has only `program`, at `path`, and its libraries."""
    libraries = re.findall(r"(/\S+) \(0x", attempt("ldd", program).stdout)
    for source, target in [(program, path), *((library, library) for library in libraries)]:
        copy = folder / os.path.normpath(target).lstrip("/")
        copy.parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(source, copy)
    return folder


def volume(folder: Path, owner: int, group: int, mode: int) -> Path:
    folder.mkdir()
    os.chown(folder, owner, group)
    folder.chmod(mode)
    return folder


def dockerfile_instruction(name: str) -> str:
    """The arguments of the Dockerfile's last instruction of that name."""
    text = (CHECKOUT / "Dockerfile").read_text().replace("\\\n", "")
    return str(re.findall(rf"^{name} (.*)", text, re.MULTILINE)[-1])


def dockerfile_env() -> dict[str, str]:
    return dict(pair.split("=", 1) for pair in dockerfile_instruction("ENV").split())


@dataclass(frozen=True)
class Mount:
    source: Path
    target: str
    read_only: bool


@dataclass(frozen=True)
class Container:
    """A read-only root with mounts, in which a command is process 1 and has no privileges."""

    root: Path
    user: str
    env: Mapping[str, str] = field(default_factory=dict)
    mounts: Sequence[Mount] = ()
    # A network namespace, in place of the caller's.
    network: Path | None = None

    def command(self, arguments: Command) -> Command:
        steps: list[Command] = []
        proc = Mount(Path("/proc"), "/proc", read_only=False)
        null = Mount(Path("/dev/null"), "/dev/null", read_only=False)
        for mount in [Mount(self.root, "/", read_only=True), proc, null, *self.mounts]:
            target = self.root / mount.target.lstrip("/")
            (target if mount.source.is_dir() else target.parent).mkdir(parents=True, exist_ok=True)
            if not target.exists():
                target.touch()
            options = "bind,ro" if mount.read_only else "bind"
            steps.append(["mount", "-o", options, mount.source, target])
        env = [f"{name}={text}" for name, text in self.env.items()]
        chroot = [shutil.which("chroot") or "chroot", f"--userspec={self.user}", str(self.root)]
        steps.append(["exec", "env", "-i", *env, *chroot, *arguments])
        script = " && ".join(shlex.join(map(str, step)) for step in steps)
        # The mounts are private, so removing the root afterwards cannot reach their sources.
        unshare = ["unshare", "--mount", "--pid", "--fork", "--mount-proc", "sh", "-c", script]
        return ["nsenter", f"--net={self.network}", *unshare] if self.network else unshare

    def attempt(self, *arguments: str) -> subprocess.CompletedProcess[str]:
        return attempt(*self.command(arguments))

    def run(self, *arguments: str) -> str:
        return run(*self.command(arguments))

    @contextmanager
    def running(self, arguments: Command, ready: Callable[[], object]) -> Iterator[None]:
        """Waits for `ready`, and after the block for a clean exit on SIGTERM."""
        with background(self.command(arguments)) as parent:

            def send(number: signal.Signals) -> None:
                if parent.poll() is None:
                    for child in attempt("pgrep", "--parent", str(parent.pid)).stdout.split():
                        os.kill(int(child), number)

            try:
                wait_for(f"{arguments[0]} to start", lambda: parent.poll() is not None or ready())
                assert parent.poll() is None, f"{arguments} exited with {parent.returncode}"
                yield
                send(signal.SIGTERM)
                assert parent.wait(60) == 0, f"{arguments} exited with {parent.returncode}"
            finally:
                send(signal.SIGKILL)
