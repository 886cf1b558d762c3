"""The clients against two partitions of two replicas. `.ci/full/python-cluster` runs these."""

import multiprocessing
import os
import subprocess
import sys

import bloomgate
import numpy
import pytest

from .server import PATIENCE_SECONDS, ROOT, Server

USERS = [f"user-{nth}" for nth in range(40)]
SEEN, CANDIDATES = ["a", "b"], ["a", "c", "b"]
EXPECTED = [True, False, True]

# Waits until each server has heard of all, which takes about a second. It is a process of its own,
# since grpcio's threads may not survive a test's fork.
MEET = """
import sys, time, grpc
for address in sys.argv[1:]:
    topology = grpc.insecure_channel(address).unary_unary("/bloomgate.v1.AdminService/GetTopology")
    while not all(other.encode() in topology(b"") for other in sys.argv[1:]):
        time.sleep(0.02)
"""


@pytest.fixture
def partitions(tmp_path, new_name):
    topic = f"bloomgate-test-{new_name()}"
    tool = [ROOT / ".ci/python/kafka_cluster.py", "tool", "org.apache.kafka.tools.TopicCommand"]
    subprocess.run([*tool, "--create", f"--topic={topic}", "--partitions=2"], check=True)
    kafka = [f"--kafka-brokers={os.environ['BLOOMGATE_TEST_KAFKA']}", f"--kafka-topic={topic}"]
    servers = []
    try:
        for nth in range(4):
            folder = tmp_path / str(nth)
            folder.mkdir()
            servers.append(
                Server(folder, *kafka, f"--partition={nth // 2}/2", "--max-staleness=20s")
            )
        meet = [sys.executable, "-c", MEET, *(server.address for server in servers)]
        subprocess.run(meet, check=True, timeout=PATIENCE_SECONDS)
        yield servers[:2], servers[2:]
    finally:
        for server in servers:
            server.stop()


def filled(client):
    """Returns the token of the inserts."""
    client.create("seen", 50_000, false_positive_rate=1e-9)
    replies = client.insert_many("seen", dict.fromkeys(USERS, SEEN))
    return bloomgate.merge_tokens(reply.token for reply in replies)


def answers(client, token):
    return [client.contains("seen", CANDIDATES, scope=user, after=token) for user in USERS]


def test_columns_and_exports_cover_every_partition(partitions, connect, tmp_path):
    first, second = (connect(replicas[1].address) for replicas in partitions)
    first.create("seen", 500_000, false_positive_rate=1e-9)
    items = numpy.arange(200_000)
    scopes = items % 1000
    token = first.insert_rows("seen", items[::2], scopes=scopes[::2]).token
    expected = items % 2 == 0
    assert (second.contains_rows("seen", items, scopes=scopes, after=token) == expected).all()

    second.export("seen", tmp_path / "seen.bloom")
    loaded = bloomgate.Filter.load(tmp_path / "seen.bloom")
    assert (loaded.contains_rows(items, scopes=scopes) == expected).all()


@pytest.mark.parametrize("stopped", [0, 1])
def test_lookups_outlive_a_replica_of_each_partition(partitions, connect, stopped):
    client = connect([server.address for server in partitions[0]])
    token = filled(client)
    for replicas in partitions:
        replicas[stopped].stop()
    assert answers(client, token) == [EXPECTED] * len(USERS)


def test_a_lost_partition_gives_errors_and_never_an_absent(partitions, connect):
    client = connect(partitions[0][0].address, retries=0)
    token = filled(client)
    for server in partitions[1]:
        server.stop()
    screened = [
        client.screen("seen", CANDIDATES, scope=user, after=token, timeout=PATIENCE_SECONDS)
        for user in USERS
    ]
    outcomes = {
        (isinstance(it.error, bloomgate.UnavailableError), *it.maybe_present) for it in screened
    }
    assert outcomes == {(False, *EXPECTED), (True, True, True, True)}
    with pytest.raises(bloomgate.UnavailableError):
        client.contains_rows("seen", ["a"] * len(USERS), scopes=USERS)


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_forked_child_finds_the_partitions_for_itself(partitions):
    client = bloomgate.Client(partitions[0][0].address)
    token = filled(client)

    def ask():
        assert answers(client, token) == [EXPECTED] * len(USERS)

    child = multiprocessing.get_context("fork").Process(target=ask, daemon=True)
    child.start()
    ask()
    child.join(PATIENCE_SECONDS)
    assert child.exitcode == 0
