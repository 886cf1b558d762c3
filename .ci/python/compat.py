"""Shows that what a released binary has stored opens in the present one, and the reverse.

Usage: compat.py RELEASED_BINARY PRESENT_BINARY
"""

import json
import os
import re
import signal
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import kafka_cluster
from container import assert_refused, attempt, http_get, run, wait_for

# So strict that no false positive hides a lost key.
SPEC = ["--capacity=2000", "--fpr=1e-9", "--seed=7"]
FREE_PORTS = ["--listen=127.0.0.1:0", "--admin-listen=127.0.0.1:0"]
NEVER_INSERTED = range(10**9, 10**9 + 1000)
PARTITIONS = 2
SLOTS = ["--retention=1d", "--layout=slots"]
# Its default layout is slots.
HOURLY = ["--capacity=100k", "--retention=1d", "--rotate-every=1h"]
# Each makes the same key absent.
REMOVALS = [["remove", "f", "--scope=ann", "1"], ["forget", "f", "--scope=ann"]]


def lines(keys: Iterable[int]) -> str:
    return "".join(f"{key}\n" for key in keys)


class Server:
    """A server on free loopback ports, which is called with its own binary."""

    def __init__(self, stack: ExitStack, binary: str, *options: str) -> None:
        self.binary = binary
        self.log = Path(stack.enter_context(tempfile.TemporaryDirectory())) / "log"
        with self.log.open("w") as log:
            command = [binary, "serve", "--log-format=json", *FREE_PORTS, *options]
            self.process = subprocess.Popen(command, cwd=self.log.parent, env={}, stderr=log)
        stack.callback(self.stop, signal.SIGKILL)
        wait_for("a start", lambda: self.process.poll() is not None or self.logged("ready"))
        assert self.process.poll() is None, self.log.read_text()
        (listening,) = self.logged("listening")
        self.address = listening["address"]
        self.admin_port = int(listening["admin_address"].rsplit(":")[-1])

    def logged(self, message: str) -> list[dict[str, str]]:
        whole_lines = self.log.read_text().split("\n")[:-1]
        return [entry for entry in map(json.loads, whole_lines) if entry["message"] == message]

    def stop(self, how: signal.Signals = signal.SIGTERM) -> None:
        self.process.send_signal(how)
        self.process.wait()

    def cli(self, *words: str | Path, stdin: str = "") -> str:
        return run(self.binary, "--server", self.address, "--no-routing", *words, stdin=stdin)

    def add(self, name: str, keys: Iterable[int]) -> None:
        self.cli("add", name, stdin=lines(keys))

    def expect(self, name: str, keys: Sequence[int]) -> None:
        """The filter has all these keys, and does not simply answer "maybe" to everything."""
        # On a replica, this waits for all that has been acknowledged.
        self.cli("info", name)
        for group, answer in ((keys, "maybe"), (NEVER_INSERTED, "absent")):
            found = self.cli("check", name, stdin=lines(group))
            wrong = set(found.splitlines()) ^ {f"{key}\t{answer}" for key in group}
            assert not wrong, f"{name} has {len(wrong)} wrong answers, such as {min(wrong)}"

    def dedup(self, name: str, keys: Iterable[int]) -> list[int]:
        return [int(line) for line in self.cli("dedup", name, stdin=lines(keys)).splitlines()]

    def has(self, name: str, key: int, scope: str = "") -> bool:
        self.cli("info", name)
        options = [f"--scope={scope}"] if scope else []
        return self.cli("check", name, str(key), *options).split()[-1] == "maybe"

    def layout(self, name: str) -> str:
        return str(json.loads(self.cli("info", name, "--json"))["spec"]["layout"])

    def metric_names(self) -> set[str]:
        text = http_get(self.admin_port, "/metrics") or ""
        return set(re.findall(r"^# TYPE (\S+)", text, re.MULTILINE))

    def wait_for_peers(self) -> None:
        line = "bloomgate_partitions_unreachable 0"
        wait_for("peers", lambda: line in (http_get(self.admin_port, "/metrics") or ""))


def change_in_every_way(server: Server, prefix: str, work: Path) -> dict[str, range]:
    """Returns the keys that each new filter must have."""
    kinds = ("plain", "window", "cleared", "merged", "rebuilt", "dropped")
    plain, window, cleared, merged, rebuilt, dropped = (prefix + kind for kind in kinds)
    for name in (plain, cleared, merged, rebuilt, dropped):
        server.cli("create", name, *SPEC)
    # Without this, a release that has slots may choose them for nine generations.
    bloom = ["--layout=bloom"] if "--layout" in run(server.binary, "create", "--help") else []
    server.cli("create", window, *SPEC, "--retention=2d", "--rotate-every=6h", *bloom)
    # These are more than the capacity, so the filters grow.
    server.add(plain, range(5000))
    server.add(window, range(5000))
    server.cli("update", window, "--retention=1d")
    server.add(cleared, NEVER_INSERTED)
    server.cli("clear", cleared)
    server.add(cleared, range(100))
    server.cli("merge", merged, cleared, "--op=union")
    server.add(merged, range(100, 200))
    (work / "source.csv").write_text("item\n" + lines(range(300)))
    server.cli("rebuild", rebuilt, work / "source.csv", "--item-column=item")
    server.add(rebuilt, range(300, 400))
    server.cli("export", plain, work / f"{plain}.export")
    server.cli("restore", prefix + "restored", work / f"{plain}.export")
    server.cli("drop", dropped)
    sizes = {"plain": 5000, "window": 5000, "restored": 5000, "cleared": 100, "merged": 200}
    return {prefix + kind: range(size) for kind, size in {**sizes, "rebuilt": 400}.items()}


def expect_all(server: Server, filters: dict[str, range]) -> None:
    listed = {row.split()[0] for row in server.cli("list").splitlines()[1:]}
    assert listed == set(filters), f"the filters are {listed}"
    for name, keys in filters.items():
        server.expect(name, keys)


def check_data_folder(first: str, second: str, work: Path) -> None:
    """The folder has snapshots, log that no snapshot covers, and log kept for rebuilds."""
    options = [f"--data-dir={work / 'data'}", "--log-retention=1h"]
    with ExitStack() as stack:
        server = Server(stack, first, *options)
        filters = change_in_every_way(server, "snapshot-", work)
        server.cli("snapshot")
        filters |= change_in_every_way(server, "log-", work)
        server.stop(signal.SIGKILL)

        run(second, "verify", work / "data")
        server = Server(stack, second, *options)
        expect_all(server, filters)
        # Only the replay can bring the keys that this source lacks.
        rebuild = ["--item-column=item", "--source-lag=30m", "--force"]
        server.cli("rebuild", "snapshot-plain", work / "source.csv", *rebuild)
        server.expect("snapshot-plain", range(5000))
        server.cli("restore", "exported", work / "log-plain.export")
        server.expect("exported", range(5000))
        answers = ("check", "log-window", *map(str, range(4990, 5010)))
        assert server.cli(*answers) == run(first, "--server", server.address, *answers)


def assert_not_opened(released: str, folder: Path) -> None:
    """The released binary calls the folder newer and not damaged, and changes nothing in it."""

    def contents() -> dict[Path, bytes]:
        return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}

    before = contents()
    # `timeout` ends a server that has started after all.
    serve = ["timeout", "60", released, "serve", *FREE_PORTS, f"--data-dir={folder}"]
    for done in (attempt(released, "verify", folder), attempt(*serve)):
        assert_refused(done, "format version 2")
        assert "damaged" not in done.stdout + done.stderr, done
    after = contents()
    assert all(after[path] == old for path, old in before.items() if path.name != "lock")
    assert not (folder / "damaged").exists()


def check_folder_with_slots(released: str, present: str, work: Path) -> None:
    """The released binary refuses it by its version, and opens it once the slots have gone."""
    folder = f"--data-dir={work / 'data'}"

    with ExitStack() as stack:
        server = Server(stack, present, folder)
        server.cli("create", "plain", *SPEC)
        server.add("plain", range(100))
        server.cli("snapshot")
        server.cli("create", "slots", *SPEC, *SLOTS)
        server.add("slots", range(100))
        server.cli("export", "slots", work / "slots.export")
        # The slots are first only in the log, and then only in the manifest.
        for how in (signal.SIGKILL, signal.SIGTERM):
            server.stop(how)
            assert_not_opened(released, work / "data")
            server = Server(stack, present, folder)
            server.expect("slots", range(100))
        server.cli("drop", "slots")
        server.stop()

        server = Server(stack, released, folder)
        expect_all(server, {"plain": range(100)})
        restore = ["--server", server.address, "restore", "slots", str(work / "slots.export")]
        assert_refused(attempt(present, *restore), "format version 2")


def check_slots_in_cluster(released: str, present: str, work: Path, brokers: str) -> None:
    """Slots wait until the last released replica has gone."""
    log = [f"--kafka-brokers={brokers}", "--kafka-topic=slots", "--max-staleness=20s"]
    source, export = work / "slots.csv", work / "slots.export"
    source.write_text("item\n" + lines(range(100)))
    with ExitStack() as stack:
        alone = Server(stack, present, "--in-memory")
        alone.cli("create", "f", *SPEC, *SLOTS)
        alone.add("f", range(100))
        alone.cli("export", "f", export)

        old, new = Server(stack, released, *log), Server(stack, present, *log)
        new.cli("create", "rebuilt", *SPEC, "--retention=1d")
        new.add("rebuilt", range(100))
        uses = [
            ["create", "created", *SPEC, *SLOTS],
            ["restore", "restored", str(export)],
            ["rebuild", "rebuilt", str(source), "--item-column=item", "--layout=slots"],
        ]

        def call(words: list[str]) -> subprocess.CompletedProcess[str]:
            return attempt(present, "--server", new.address, "--no-routing", *words)

        for words in uses:
            assert_refused(call(words), "runs an earlier release")
        wait_for("the old replica's name", lambda: old.address in call(uses[0]).stderr)
        new.cli("create", "early", *HOURLY)
        assert new.layout("early") == "bloom"
        new.add("early", range(100))
        old.expect("early", range(100))
        old.expect("rebuilt", range(100))

        old.stop()
        wait_for("the old replica to be forgotten", lambda: call(uses[0]).returncode == 0)
        for words in [*uses[1:], ["create", "late", *HOURLY]]:
            new.cli(*words)
        for name in ("created", "late"):
            new.add(name, range(100))
        other = Server(stack, present, *log)
        for name in ("created", "restored", "rebuilt", "late"):
            other.expect(name, range(100))
            assert other.layout(name) == "slots", name
        assert other.layout("early") == "bloom"


def check_folder_with_removal(released: str, present: str, work: Path, words: list[str]) -> None:
    """InsertNew leaves a folder as the released binary reads it, and this removal does not."""
    folder = f"--data-dir={work / 'data'}"
    with ExitStack() as stack:
        for how, end in ((signal.SIGKILL, 100), (signal.SIGTERM, 200)):
            server = Server(stack, present, folder)
            server.cli("create", "f", *SPEC)
            assert server.dedup("f", range(end)) == list(range(end - 100, end))
            server.cli("add", "f", "--scope=ann", "1")
            server.stop(how)
            server = Server(stack, released, folder)
            expect_all(server, {"f": range(end)})
            server.stop()

        server = Server(stack, present, folder)
        server.cli(*words)
        server.cli("export", "f", work / "f.export")
        # The removal is first only in the log, and then in a snapshot.
        for how in (signal.SIGKILL, signal.SIGTERM):
            server.stop(how)
            assert_not_opened(released, work / "data")
            server = Server(stack, present, folder)
            server.expect("f", range(200))
            assert not server.has("f", 1, "ann")

        old = Server(stack, released, "--in-memory")
        restore = ["--server", old.address, "restore", "f", str(work / "f.export")]
        assert_refused(attempt(present, *restore), "format version 2")


def check_removals_in_cluster(released: str, present: str, brokers: str) -> None:
    """Removals wait until the last released replica has gone, and InsertNew does not."""
    log = [f"--kafka-brokers={brokers}", "--kafka-topic=removals", "--max-staleness=20s"]
    with ExitStack() as stack:
        old, new = Server(stack, released, *log), Server(stack, present, *log)
        old.cli("create", "f", *SPEC)
        old.add("f", range(100))
        old.cli("add", "f", "--scope=ann", "1")
        assert new.dedup("f", [*range(200), *range(200)]) == list(range(100, 200))

        def call(words: list[str]) -> subprocess.CompletedProcess[str]:
            return attempt(present, "--server", new.address, "--no-routing", *words)

        for words in REMOVALS:
            assert_refused(call(words), "runs an earlier release")
        wait_for("the old replica's name", lambda: old.address in call(REMOVALS[0]).stderr)
        for server in (old, new):
            server.expect("f", range(200))
            assert server.has("f", 1, "ann")

        old.stop()
        wait_for("the old replica to be forgotten", lambda: call(REMOVALS[0]).returncode == 0)
        assert not new.has("f", 1, "ann")
        new.cli(*REMOVALS[1])
        new.cli("add", "f", "--scope=ann", "2")
        other = Server(stack, present, *log)
        other.expect("f", range(200))
        assert other.has("f", 2, "ann") and not other.has("f", 1, "ann")


def check_names(released: str, present: str) -> None:
    """No command, flag, environment variable or metric has gone."""

    def names(binary: str) -> set[str]:
        listing = run(binary, "--help").split("Commands:")[1].split("Options:")[0]
        commands = set(re.findall(r"^  ([a-z-]+)", listing, re.MULTILINE)) - {"help"}
        pattern = r"--[a-z][a-z-]+|BLOOMGATE_[A-Z_]+"
        helps = {command: run(binary, command, "--help") for command in commands}
        found = {f"{it} {name}" for it in commands for name in re.findall(pattern, helps[it])}
        with ExitStack() as stack:
            server = Server(stack, binary)
            server.cli("create", "f", *SPEC, "--retention=1h")
            server.add("f", range(10))
            server.expect("f", range(10))
            server.cli("snapshot")
            sampled = "bloomgate_filter_sampled_false_positive_ratio"
            wait_for("a sampled rate", lambda: sampled in server.metric_names())
            return found | server.metric_names()

    old = names(released)
    assert {"serve --listen", "bloomgate_log_failing"} <= old
    gone = old - names(present)
    assert not gone, f"these have gone: {sorted(gone)}"


class Load:
    """Inserts through each server in turn, and looks each batch up through all the others."""

    def __init__(self, client: str, servers: Callable[[], list[Server]]) -> None:
        self.client, self.servers = client, servers
        self.acknowledged: list[int] = []
        self.refused = 0
        self.stopping = threading.Event()

    def run(self) -> None:
        for batch in range(10_000):
            if self.stopping.is_set():
                return
            keys, servers = range(batch * 20, batch * 20 + 20), self.servers()
            if self.call(servers[batch % len(servers)], "add", keys) is None:
                continue
            self.acknowledged += keys
            for server in servers:
                # `info` returns once the replica has all that has been acknowledged.
                answers = self.call(server, "info", range(0)) and self.call(server, "check", keys)
                assert answers is None or answers.count("maybe") == len(keys), answers

    def call(self, server: Server, command: str, keys: range) -> str | None:
        """A call may fail only if its server was stopped meanwhile."""
        words = ["--server", server.address, "--no-routing", command, "load"]
        done = attempt(self.client, *words, stdin=lines(keys))
        if done.returncode == 0:
            return done.stdout
        assert server not in self.servers(), done.stderr
        self.refused += 1
        return None

    def wait_for_more(self, failed: Callable[[], bool]) -> None:
        enough = len(self.acknowledged) + 20 * len(self.servers())
        wait_for("inserts", lambda: failed() or len(self.acknowledged) >= enough)


def check_cluster(released: str, present: str, work: Path, kafka: kafka_cluster.Cluster) -> None:
    create = ["--create", "--topic=log", f"--partitions={PARTITIONS}"]
    kafka.tool("org.apache.kafka.tools.TopicCommand", *create)
    shared = f"--snapshot-store={work / 'snapshots'}"

    with ExitStack() as stack:

        def start(binary: str, nth: int, *options: str) -> Server:
            log = [f"--kafka-brokers={kafka.brokers}", "--kafka-topic=log", "--max-staleness=20s"]
            partition = f"--partition={nth % PARTITIONS}/{PARTITIONS}"
            return Server(stack, binary, *log, partition, *options)

        servers = [start(released, nth, shared) for nth in range(2 * PARTITIONS)]
        for server in servers:
            server.wait_for_peers()
        filters = change_in_every_way(servers[0], "snapshot-", work)
        servers[0].cli("snapshot")
        filters |= change_in_every_way(servers[1], "log-", work)
        servers[0].cli("create", "load", "--capacity=200k", "--fpr=1e-9", "--retention=1d")
        for server in servers:
            server.cli("info", "load")

        def roll(binary: str) -> list[int]:
            """Replaces the servers one by one, under the released client's load."""
            load = Load(released, lambda: list(servers))
            with ThreadPoolExecutor() as pool:
                running = pool.submit(load.run)
                try:
                    for nth in range(len(servers)):
                        load.wait_for_more(running.done)
                        old = servers.pop(0)
                        old.stop()
                        new = start(binary, nth, shared)
                        assert new.logged("a snapshot was loaded")
                        new.wait_for_peers()
                        servers.append(new)
                    load.wait_for_more(running.done)
                finally:
                    load.stopping.set()
                running.result()
            print(f"    {len(load.acknowledged)} keys inserted, {load.refused} calls met a stop")
            return load.acknowledged

        def expect_everywhere(keys: list[int]) -> None:
            for server in servers:
                server.expect("load", keys)
            for server in servers[:PARTITIONS]:
                expect_all(server, {**filters, "load": range(0)})

        expect_everywhere(roll(present))
        print("ok: a cluster upgrades replica by replica under load, from its snapshots and log")

        servers[0].cli("restore", "exported", work / "log-plain.export")
        filters["exported"] = range(5000)
        part = next((work / "snapshots").glob("partition-0-*.filters"))
        refused = attempt(present, "--server", servers[0].address, "restore", "part", part)
        assert_refused(refused, "one partition's snapshot")
        filters |= change_in_every_way(servers[0], "new-", work)
        servers[0].cli("clear", "load")
        servers[0].cli("snapshot")
        keys = roll(released)
        expect_everywhere(keys)
        print("ok: it restores a partitioned export, and rolls back the same way")

        for server in servers:
            server.stop()
        servers[:] = [start(present, nth) for nth in range(PARTITIONS)]
        # For a few seconds the stopped servers still count as peers, so only a call shows that the
        # new ones have found each other.
        calls = [["--server", it.address, "--no-routing", "info", "load"] for it in servers]
        wait_for("peers", lambda: all(attempt(present, *it).returncode == 0 for it in calls))
        expect_everywhere(keys)
        print("ok: the whole Kafka log replays without a snapshot")


def main() -> None:
    released, present = map(os.path.realpath, sys.argv[1:])
    check_names(released, present)
    print("ok: every command, flag, variable and metric is still there")
    for first, second, way in ((released, present, "opens now"), (present, released, "rolls back")):
        with tempfile.TemporaryDirectory() as work:
            check_data_folder(first, second, Path(work))
        print(f"ok: a data folder with its exports {way}")
    with tempfile.TemporaryDirectory() as work:
        check_folder_with_slots(released, present, Path(work))
    print("ok: a data folder rolls back only once its slots have gone")
    for words in REMOVALS:
        with tempfile.TemporaryDirectory() as work:
            check_folder_with_removal(released, present, Path(work), words)
    print("ok: a data folder rolls back after InsertNew, and is refused as newer after a removal")
    with tempfile.TemporaryDirectory() as work, kafka_cluster.running(1) as kafka:
        check_cluster(released, present, Path(work), kafka)
        for topic in ("slots", "removals"):
            create = ["--create", f"--topic={topic}", "--partitions=1"]
            kafka.tool("org.apache.kafka.tools.TopicCommand", *create)
        check_slots_in_cluster(released, present, Path(work), kafka.brokers)
        check_removals_in_cluster(released, present, kafka.brokers)
    print("ok: a cluster takes slots and removals only once its last released replica has gone")


if __name__ == "__main__":
    main()
