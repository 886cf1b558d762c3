"""A server under load on loopback, with filters in every state, for the checks of monitoring."""

import itertools
import json
import math
import os
import random
import signal
import subprocess
import tempfile
import threading
import time
import urllib.request
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import grpc
from broker import Broker

T = TypeVar("T")

PATIENCE_SECONDS = 120
# The name of a source that is missing, and so part of the reason why its filter is unavailable.
MARKUP = "<img src=x onerror=alert(1)><script>alert(2)<\"&amp;'>.csv"

CONFIG = """
[filters.seen]
capacity = "300k"
retention = "24h"
rotate_every = "1h"

[filters.crawled-urls]
capacity = "20k"
no_grow = true

[filters.known-passwords]
capacity = "50k"
fpr = 1e-9
source = { path = "passwords.txt" }
rebuild = { every = "6h", source_lag = "0s" }
"""
UNBUILT = f"""
[filters.unbuilt]
capacity = 1000
source = {{ path = {json.dumps(MARKUP)} }}
rebuild = {{ source_lag = "0s" }}
"""
# One partition of two, with no server for the other.
REPLICA = """
[server]
kafka_brokers = "{broker}"
kafka_topic = "log"
partition = "0/2"
snapshot_store = "{store}"

[filters.views]
capacity = "10k"

[filters.views.ingest]
brokers = "{broker}"
topic = "views"
item_column = "item"
time_column = "at"
max_unreadable = 1
"""


def wait_for(what: str, probe: Callable[[], T | None]) -> T:
    """Polls until `probe` gives something that is not empty or false."""
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not (found := probe()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"gave up waiting for {what}")
        time.sleep(0.1)
    return found


def get(url: str) -> str:
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(url, timeout=PATIENCE_SECONDS) as response:
        return str(response.read().decode())


@contextmanager
def running(command: list[str], log: Path) -> Iterator[subprocess.Popen[bytes]]:
    """Runs a program with its input held open, and shows its log if the caller fails."""
    env = {name: value for name, value in os.environ.items() if not name.startswith("BLOOMGATE_")}
    with (
        log.open("wb") as file,
        subprocess.Popen(command, stdin=subprocess.PIPE, stdout=file, stderr=file, env=env) as run,
    ):
        try:
            yield run
        except Exception:
            print(f"The end of {log.name}:\n{log.read_text()[-2000:]}")
            raise
        finally:
            run.kill()


@dataclass
class Server:
    binary: str
    process: subprocess.Popen[bytes]
    folder: Path
    address: str
    admin: str

    def cli(self, *args: str, lines: str = "") -> bool:
        """Runs a client command, and returns whether it succeeded."""
        command = [self.binary, "--server", self.address, *args]
        done = subprocess.run(command, input=lines.encode(), capture_output=True, env={})
        return done.returncode == 0

    def reload(self, config: str) -> None:
        (self.folder / "config.toml").write_text(config)
        self.process.send_signal(signal.SIGHUP)


@contextmanager
def serve(
    binary: str, config: str, *flags: str, in_memory: bool = False, data: str = ""
) -> Iterator[Server]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "config.toml").write_text(config)
        (folder / "passwords.txt").write_text("".join(f"word{n}\n" for n in range(31_000)))
        on_disk = ["--data-dir", data or str(folder / "data"), "--snapshot-every", "2s"]
        command = [binary, "serve", "--config", str(folder / "config.toml"), "--log-format", "json"]
        command += ["--listen", "127.0.0.1:0", "--admin-listen", "127.0.0.1:0"]
        command += ["--max-memory", "64MiB", *(["--in-memory"] if in_memory else on_disk), *flags]
        with running(command, log := folder / "bloomgate.log") as process:

            def logged(message: str) -> Any:
                assert process.poll() is None, "the server has exited"
                events = map(json.loads, log.read_text().split("\n")[:-1])
                return next((event for event in events if event["message"] == message), None)

            ports = wait_for("the ports", lambda: logged("listening"))
            wait_for("the server", lambda: logged("ready"))
            yield Server(binary, process, folder, ports["address"], ports["admin_address"])


@contextmanager
def ingesting(binary: str, broker: Broker) -> Iterator[Server]:
    """A replica whose ingest has events from an hour ago."""
    broker.create("log")
    broker.create("views")
    at = int(time.time()) - 3_600
    broker.send("views", *(json.dumps({"item": item, "at": at}) for item in range(100)))
    with (
        tempfile.TemporaryDirectory() as store,
        serve(binary, REPLICA.format(broker=broker.address, store=store)) as replica,
    ):
        yield replica


class Feed:
    """A caller that makes every kind of call. It inserts even ids, and asks for odd ones too."""

    def __init__(self, channel: Any) -> None:
        self.messages, services = grpc.protos_and_services("bloomgate/v1/filter.proto")
        self.stub = services.FilterServiceStub(channel)
        self.random = random.Random(1)
        self.fresh = itertools.count(0, 2)

    def new_ids(self, count: int) -> list[int]:
        return list(itertools.islice(self.fresh, count))

    def insert(self, name: str, count: int, *, seconds_ago: int = 0) -> None:
        ids, at = self.new_ids(count), {"seconds": int(time.time()) - seconds_ago}
        self.stub.Insert(self.messages.InsertRequest(filter=name, ids=ids, event_time=at))

    def fill(self) -> None:
        """Gives `seen` a day of views, and `crawled-urls` more than it can hold."""
        for hours in range(24):
            views = round(7_500 + 3_500 * math.cos(hours / 3.8 - 1.2))
            self.insert("seen", views, seconds_ago=3_600 * hours)
        self.insert("crawled-urls", 23_000)

    def report(self, name: str, **counts: int) -> None:
        self.stub.ReportOutcomes(self.messages.ReportOutcomesRequest(filter=name, **counts))

    def request(self) -> None:
        messages, stub = self.messages, self.stub
        unseen = [2 * self.random.getrandbits(40) + 1 for _ in range(100)]
        lookup = messages.ContainsRequest(filter="seen", ids=[*unseen, *range(0, 40, 2)])
        wrong = sum(stub.Contains(lookup).maybe_present[:100])
        self.report("seen", true_absents=100 - wrong, false_maybes=wrong)
        stub.Insert(messages.InsertRequest(filter="seen", ids=self.new_ids(2)))
        inserts = [messages.InsertStreamRequest(filter="seen", ids=self.new_ids(1))]
        list(stub.InsertStream(iter(inserts)))
        names = ["crawled-urls", "known-passwords"]
        lookups = [messages.ContainsStreamRequest(filter=name, ids=unseen[:30]) for name in names]
        list(stub.ContainsStream(iter(lookups)))

    def mistake(self) -> None:
        list(self.stub.ContainsStream(iter([self.messages.ContainsStreamRequest(filter="typo")])))
        refusal = self.stub.Contains.future(self.messages.ContainsRequest(filter="typo"))
        assert refusal.code() == grpc.StatusCode.NOT_FOUND


@contextmanager
def calling(server: Server) -> Iterator[Feed]:
    with grpc.insecure_channel(server.address, options=[("grpc.enable_http_proxy", 0)]) as channel:
        yield Feed(channel)


@contextmanager
def loaded(server: Server, *, mistakes: bool = False) -> Iterator[Feed]:
    """Keeps calling a server that has `CONFIG`."""
    stop = threading.Event()
    with calling(server) as feed, ThreadPoolExecutor() as threads:
        feed.fill()

        def call() -> None:
            while not stop.wait(0.01):
                feed.request()
                if mistakes:
                    feed.mistake()

        calls = threads.submit(call)
        try:
            yield feed
        finally:
            stop.set()
            calls.result()
