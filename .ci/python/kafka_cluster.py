#!/usr/bin/env python3
"""Apache Kafka on loopback, for the checks. It needs Java 17, Maven and OpenSSL.

    kafka_cluster.py run [--brokers 1|3] COMMAND...    starts Kafka, runs the command, ends Kafka

The command finds the brokers' addresses in BLOOMGATE_TEST_KAFKA, and the cluster's folder in
BLOOMGATE_TEST_KAFKA_FOLDER. With the second set, these act on that cluster:

    kafka_cluster.py kill ID...         SIGKILL
    kafka_cluster.py stop ID...         SIGTERM, and waits for the orderly shutdown
    kafka_cluster.py start ID...        starts those that are down, and waits until they serve
    kafka_cluster.py tool CLASS ARG...  runs one of Kafka's tools, with --bootstrap-server
    kafka_cluster.py token USER SECONDS prints an OIDC access token that the brokers accept

Each broker has a plain listener, whose callers have every right, and a SASL_SSL listener, whose
users have only what ACLs give them. The folder has the latter's addresses in `secure-brokers`, its
certificate and key in `cert.pem` and `key.pem`, and each node's log in `ID/log`.
"""

import argparse
import base64
import contextlib
import json
import os
import random
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
import uuid
from collections.abc import Iterable, Iterator
from pathlib import Path

from container import wait_for

TOP = Path(__file__).resolve().parents[2]
POM = TOP / ".ci/kafka/pom.xml"
JARS = TOP / os.environ.get("CARGO_TARGET_DIR", "target") / "kafka"
HOST = "127.0.0.1"
AUDIENCE = "kafka"
# With three brokers the controller is a node of its own, so that any of them may be down.
CONTROLLER = 9
PATIENCE_SECONDS = 600
# These flags make a JVM cheap to start and to keep. Without further flags it opens no JMX port.
JAVA = [
    "java",
    "-Xmx384m",
    "-XX:+UseSerialGC",
    "-XX:TieredStopAtLevel=1",
    "-XX:-UsePerfData",
    "-XX:+DisableAttachMechanism",
    "-Djava.net.preferIPv4Stack=true",
    "-Dlog4j2.disableJmx=true",
    "-Dorg.slf4j.simpleLogger.showDateTime=true",
    "-Dorg.slf4j.simpleLogger.dateTimeFormat=HH:mm:ss.SSS",
    f"--class-path={JARS}/*",
]
QUIET = "-Dorg.slf4j.simpleLogger.defaultLogLevel=error"


class Cluster:
    """Brokers 1 to N. The folder has all their state, so any process can act on them."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    @property
    def brokers(self) -> str:
        return (self.folder / "brokers").read_text()

    def nodes(self) -> list[int]:
        return sorted(int(path.parent.name) for path in self.folder.glob("*/properties"))

    def start(self, nodes: Iterable[int]) -> None:
        starting = {}
        for node in nodes:
            if self._pid(node) is None:
                home = self.folder / str(node)
                keys = f"-Dorg.apache.kafka.sasl.oauthbearer.allowed.urls=file:{self.folder}/jwks"
                with (home / "log").open("ab") as log:
                    log_start = log.tell()
                    process = subprocess.Popen(
                        [*JAVA, keys, "kafka.Kafka", home / "properties"],
                        stdin=subprocess.DEVNULL,
                        stdout=log,
                        stderr=log,
                    )
                (home / "pid").write_text(str(process.pid))
                starting[node] = (process, log_start)

        def all_serve() -> bool:
            for node, (process, log_start) in list(starting.items()):
                log = (self.folder / f"{node}/log").read_bytes()[log_start:]
                if process.poll() is not None:
                    sys.exit(f"node {node} has exited:\n{log[-8000:].decode(errors='replace')}")
                if b"Kafka Server started" in log:
                    del starting[node]
            return not starting

        wait_for("Kafka to start", all_serve, PATIENCE_SECONDS)

    def end(self, nodes: list[int], how: signal.Signals = signal.SIGKILL) -> None:
        for pid in filter(None, map(self._pid, nodes)):
            os.kill(pid, how)
        wait_for("Kafka to end", lambda: not any(map(self._pid, nodes)), PATIENCE_SECONDS)

    def tool(self, name: str, *args: str) -> str:
        """`name` is a class, such as org.apache.kafka.tools.TopicCommand."""
        command = [*JAVA, QUIET, name, "--bootstrap-server", self.brokers, *args]
        return subprocess.check_output(command, text=True, timeout=PATIENCE_SECONDS)

    def token(self, user: str, seconds: int) -> str:
        now = int(time.time())
        claims = {"sub": user, "aud": AUDIENCE, "iss": HOST, "iat": now, "exp": now + seconds}
        parts = [{"alg": "RS256", "kid": "key"}, claims]
        text = ".".join(base64url(json.dumps(part).encode()) for part in parts)
        signature = openssl(self.folder, "dgst -sha256 -sign key.pem", text.encode())
        return f"{text}.{base64url(signature)}"

    def _pid(self, node: int) -> int | None:
        """The node's process, unless it has ended. Its command line shows that the id is ours."""
        home = self.folder / str(node)
        with contextlib.suppress(FileNotFoundError, ProcessLookupError):
            pid = int((home / "pid").read_text())
            if bytes(home / "properties") in Path(f"/proc/{pid}/cmdline").read_bytes():
                return pid
        return None


@contextlib.contextmanager
def running(brokers: int = 3) -> Iterator[Cluster]:
    """A new cluster, which is killed and removed afterwards."""
    fetch_jars()
    with tempfile.TemporaryDirectory(prefix="bloomgate-kafka-") as folder:
        cluster = Cluster(Path(folder))
        make_keys(cluster.folder)
        configure(cluster.folder, brokers)
        try:
            cluster.start(cluster.nodes())
            yield cluster
        finally:
            cluster.end(cluster.nodes())


def fetch_jars() -> None:
    fetched = JARS / "pom.xml"
    if not fetched.exists() or fetched.read_bytes() != POM.read_bytes():
        shutil.rmtree(JARS, ignore_errors=True)
        maven = ["mvn", "--batch-mode", "--quiet", f"--file={POM}", "dependency:copy-dependencies"]
        subprocess.run([*maven, "-DincludeScope=runtime", f"-DoutputDirectory={JARS}"], check=True)
        shutil.copy(POM, fetched)


def make_keys(folder: Path) -> None:
    """One key serves TLS and signs tokens."""
    openssl(
        folder,
        "req -x509 -newkey rsa:2048 -nodes -days 2 -keyout key.pem -out cert.pem "
        f"-subj /CN=kafka -addext subjectAltName=IP:{HOST}",
    )
    pems = [(folder / name).read_text() for name in ("key.pem", "cert.pem")]
    (folder / "keystore.pem").write_text("".join(pems))
    modulus = openssl(folder, "rsa -in key.pem -noout -modulus").decode().split("=")[1]
    key = {"kty": "RSA", "kid": "key", "n": base64url(bytes.fromhex(modulus)), "e": "AQAB"}
    (folder / "jwks").write_text(json.dumps({"keys": [key]}))


def configure(folder: Path, count: int) -> None:
    """Writes each node's properties and formats its storage."""
    addresses = (f"{HOST}:{port}" for port in free_ports())
    nodes = {
        broker: {"PLAIN": next(addresses), "SECURE": next(addresses)}
        for broker in range(1, count + 1)
    }
    for name, listener in (("brokers", "PLAIN"), ("secure-brokers", "SECURE")):
        (folder / name).write_text(",".join(node[listener] for node in nodes.values()))
    controller, voter = (1 if count == 1 else CONTROLLER), next(addresses)
    nodes.setdefault(controller, {})["CONTROLLER"] = voter

    cluster_id = uuid.uuid4().hex[:21] + "A"
    for node, listeners in nodes.items():
        home = folder / str(node)
        home.mkdir()
        roles = {"broker": "PLAIN" in listeners, "controller": node == controller}
        urls = ",".join(f"{name}://{address}" for name, address in listeners.items())
        properties = {
            "node.id": node,
            "process.roles": ",".join(role for role, has in roles.items() if has),
            "listeners": urls,
            "advertised.listeners": urls,
            "controller.quorum.voters": f"{controller}@{voter}",
            "log.dirs": home / "data",
            **settings(count),
            **security(folder),
        }
        path = home / "properties"
        path.write_text("".join(f"{name}={value}\n" for name, value in properties.items()))
        storage = [*JAVA, QUIET, "kafka.tools.StorageTool", "format", f"--config={path}"]
        subprocess.check_output([*storage, f"--cluster-id={cluster_id}"])


def settings(copies: int) -> dict[str, object]:
    """The time that it takes to notice a dead broker is left as Kafka has it."""
    return {
        "auto.create.topics.enable": "false",
        "default.replication.factor": copies,
        "min.insync.replicas": min(copies, 2),
        "offsets.topic.replication.factor": copies,
        "transaction.state.log.replication.factor": copies,
        "transaction.state.log.min.isr": min(copies, 2),
        # Small, for a small heap and few cores.
        "offsets.topic.num.partitions": 1,
        "transaction.state.log.num.partitions": 1,
        "log.cleaner.dedupe.buffer.size": 4 << 20,
        "log.index.size.max.bytes": 1 << 20,
        "num.network.threads": 1,
        "num.io.threads": 2,
        "background.threads": 2,
        "metric.reporters": "",
        # Prompt, so that tests need not wait minutes for retention, compaction or a group.
        "log.initial.task.delay.ms": 0,
        "log.retention.check.interval.ms": 1000,
        "log.cleaner.backoff.ms": 1000,
        "log.segment.delete.delay.ms": 1000,
        "unclean.leader.election.interval.ms": 1000,
        "group.initial.rebalance.delay.ms": 0,
        "group.min.session.timeout.ms": 1000,
    }


def security(folder: Path) -> dict[str, object]:
    package, secure = "org.apache.kafka.common.security", "listener.name.secure"
    return {
        "listener.security.protocol.map": "PLAIN:PLAINTEXT,SECURE:SASL_SSL,CONTROLLER:PLAINTEXT",
        "inter.broker.listener.name": "PLAIN",
        "controller.listener.names": "CONTROLLER",
        "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
        "super.users": "User:ANONYMOUS",
        "ssl.keystore.type": "PEM",
        "ssl.keystore.location": folder / "keystore.pem",
        "sasl.enabled.mechanisms": "SCRAM-SHA-512,OAUTHBEARER",
        # A connection then ends with its token, unless the client shows a new one.
        "connections.max.reauth.ms": 3_600_000,
        "sasl.oauthbearer.jwks.endpoint.url": f"file:{folder}/jwks",
        "sasl.oauthbearer.expected.audience": AUDIENCE,
        "sasl.oauthbearer.expected.issuer": HOST,
        f"{secure}.scram-sha-512.sasl.jaas.config": f"{package}.scram.ScramLoginModule required;",
        f"{secure}.oauthbearer.sasl.jaas.config": (
            f"{package}.oauthbearer.OAuthBearerLoginModule required;"
        ),
        f"{secure}.oauthbearer.sasl.server.callback.handler.class": (
            f"{package}.oauthbearer.OAuthBearerValidatorCallbackHandler"
        ),
    }


def free_ports() -> Iterator[int]:
    """They are below the ports that Linux hands out, so none is taken while its broker is down."""
    for port in random.sample(range(20_000, 32_000), 1000):
        with socket.socket() as probe:
            try:
                probe.bind((HOST, port))
            except OSError:
                continue
        yield port


def openssl(folder: Path, line: str, given: bytes = b"") -> bytes:
    command = ["openssl", *line.split()]
    return subprocess.run(command, cwd=folder, input=given, capture_output=True, check=True).stdout


def base64url(data: bytes) -> str:
    return base64.urlsafe_b64encode(data).decode().rstrip("=")


def run(args: list[str]) -> int:
    parser = argparse.ArgumentParser(prog="kafka_cluster.py run")
    parser.add_argument("--brokers", type=int, choices=(1, 3), default=3)
    parser.add_argument("command", nargs=argparse.REMAINDER)
    options = parser.parse_args(args)
    if not options.command:
        parser.error("a command is required")
    # An exit, unlike the default for this signal, ends the brokers too.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
    with running(options.brokers) as cluster:
        os.environ["BLOOMGATE_TEST_KAFKA"] = cluster.brokers
        os.environ["BLOOMGATE_TEST_KAFKA_FOLDER"] = str(cluster.folder)
        return subprocess.call(options.command)


def main() -> None:
    def cluster() -> Cluster:
        return Cluster(Path(os.environ["BLOOMGATE_TEST_KAFKA_FOLDER"]))

    match sys.argv[1:]:
        case ["run", *args]:
            sys.exit(run(args))
        case ["start", *nodes]:
            cluster().start(map(int, nodes))
        case ["kill", *nodes]:
            cluster().end(list(map(int, nodes)))
        case ["stop", *nodes]:
            cluster().end(list(map(int, nodes)), signal.SIGTERM)
        case ["tool", name, *args]:
            print(cluster().tool(name, *args), end="")
        case ["token", user, seconds]:
            print(cluster().token(user, int(seconds)))
        case _:
            sys.exit(__doc__)


if __name__ == "__main__":
    main()
