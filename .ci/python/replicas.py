"""Installs and upgrades the chart as 2 partitions of 2 replicas, and runs every pod.

Usage: replicas.py BINARY
"""

import json
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

from broker import Broker
from cluster import CHARTS, READY, SERVER, Namespace, selected
from container import assert_refused, attempt, http_get, isolate_network, run, wait_for
from control_plane import Pod, control_plane, get, set_status
from pod_network import PodNetwork
from redis_port import ask_redis

EXAMPLES = [f"--values={CHARTS}/secured.yaml", f"--values={CHARTS}/cluster.yaml"]
KEYS = [f"key-{number}" for number in range(40)]


def helm(verb: str, values: dict[str, Any], *options: str) -> subprocess.CompletedProcess[str]:
    command = ["helm", verb, "bloomgate", f"{CHARTS}/bloomgate", "--no-hooks", *options]
    return attempt(*command, "--values=-", stdin=json.dumps(values))


def succeed(done: subprocess.CompletedProcess[str]) -> str:
    assert done.returncode == 0, f"{done.args} failed:\n{done.stdout}{done.stderr}"
    return done.stdout


def servers() -> dict[str, str]:
    """Each pod's partition."""
    pods = get("pods", "--selector=bloomgate/partition") or {"items": []}
    return {
        pod["metadata"]["name"]: pod["metadata"]["labels"]["bloomgate/partition"]
        for pod in pods["items"]
    }


class Fleet(ExitStack):
    """Starts and stops the servers that the controllers ask for."""

    def __init__(self, space: Namespace, network: PodNetwork) -> None:
        super().__init__()
        self.space, self.network = space, network
        self.pods: dict[str, Pod] = {}
        self.lives: dict[str, ExitStack] = {}

    def start(self, name: str) -> None:
        life = self.lives[name] = self.enter_context(ExitStack())
        interface = life.enter_context(self.network.interface())
        self.pods[name] = Pod(name, self.space.binary, self.space.scratch, interface)
        life.enter_context(self.pods[name].running())
        # The controllers count minReadySeconds from this time.
        now = run("date", "--utc", "+%FT%TZ").strip()
        ready = {"type": "Ready", "status": "True", "lastTransitionTime": now}
        set_status(name, {**READY, "conditions": [ready]})

    def follow(self) -> None:
        wanted = servers()
        for name in self.pods.keys() - wanted:
            del self.pods[name]
            self.lives.pop(name).close()
        for name in wanted.keys() - self.pods:
            self.start(name)

    def call(self, pod: Pod, *arguments: str) -> str:
        """Calls that pod alone, which has to forward the other partition's keys."""
        files = self.space.secrets / "server"
        identity = [f"--client-cert={files}/tls.crt", f"--client-key={files}/tls.key"]
        server = [f"--server={pod.address}:50051", "--server-name=bloomgate", "--no-routing"]
        return succeed(self.space.call("admin", *arguments, *server, *identity))

    def ask_redis(self, pod: Pod, command: str) -> object:
        secrets = self.space.secrets
        token = (secrets / "write.token").read_text().strip()
        identity = (secrets / "server/tls.crt", secrets / "server/tls.key")
        return ask_redis(command, secrets / "ca.crt", token, pod.address, identity=identity)

    def has_the_keys(self, pod: Pod) -> bool:
        answers = self.call(pod, "check", "seen", *KEYS, "other").split()[1::2]
        return answers == ["maybe"] * len(KEYS) + ["absent"]


def check_serving(fleet: Fleet) -> None:
    wait_for("four pods", lambda: sorted(servers().values()) == ["0", "0", "1", "1"])
    fleet.follow()
    first = next(iter(fleet.pods.values()))
    fleet.call(first, "add", "seen", *KEYS)
    fleet.call(first, "snapshot")
    for name, partition in servers().items():
        pod = fleet.pods[name]
        wait_for(f"the keys to reach {name}", partial(fleet.has_the_keys, pod))
        scrape = http_get(9464, "/metrics", pod.address) or ""
        assert f'bloomgate_partition_info{{partition="{partition}",partitions="2"}} 1' in scrape
        assert "\nbloomgate_forwarded_total 0\n" not in scrape and "_forwarded_total" in scrape
    manifests = (fleet.space.scratch / "snapshots").glob("*.manifest")
    assert {file.name.split("-")[1] for file in manifests} == {"0", "1"}
    print("ok: 2 x 2 pods pass their probes, forward under mutual TLS, and share snapshots")

    everyone = sorted(f"pod/{name}" for name in servers())
    for service in get("services")["items"]:
        assert selected("pods", service["spec"]["selector"]) == everyone
    (rule,) = get("networkpolicy", "bloomgate")["spec"]["ingress"]
    assert rule["ports"][0]["port"] == "grpc"
    assert selected("pods", rule["from"][0]["podSelector"]["matchLabels"]) == everyone
    print("ok: the Services and the network policy cover every pod")


def check_redis_port(fleet: Fleet) -> None:
    first, *_ = pods = fleet.pods.values()
    users = [f"seen:user-{number}" for number in range(8)]
    assert all(fleet.ask_redis(first, f"BF.ADD {user} a") == 1 for user in users)

    def has_the_users(pod: Pod) -> bool:
        return all(fleet.ask_redis(pod, f"BF.MEXISTS {user} a b") == [1, 0] for user in users)

    for pod in pods:
        assert fleet.ask_redis(pod, f"BF.MEXISTS seen {' '.join(KEYS)}") == [1] * len(KEYS)
        wait_for(f"the users to reach {pod.address}", partial(has_the_users, pod))
    print("ok: each pod's Redis port answers for both partitions")


def check_rolling_update(fleet: Fleet, values: dict[str, Any]) -> None:
    old = servers().keys()
    succeed(fleet.space.upgrade(values, *EXAMPLES, "--set=kafka.maxStaleness=30s"))
    wait_for("a new pod in each partition", lambda: len(servers().keys() - old) == 2)
    assert old <= servers().keys(), "a pod was stopped before its successor was ready"

    def is_replaced() -> bool:
        running = [partition for name, partition in servers().items() if name in fleet.pods]
        assert running.count("0") >= 2 and running.count("1") >= 2, running
        fleet.follow()
        assert all(map(fleet.has_the_keys, fleet.pods.values()))
        return not old & fleet.pods.keys()

    wait_for("the rolling update", is_replaced, seconds=300)
    print("ok: a rolling update keeps two replicas of each partition, and every key")


def check_evictions() -> None:
    def evict(name: str) -> subprocess.CompletedProcess[str]:
        eviction = {"apiVersion": "policy/v1", "kind": "Eviction", "metadata": {"name": name}}
        url = f"/api/v1/namespaces/bloomgate/pods/{name}/eviction"
        return attempt("kubectl", "create", "--raw", url, "-f-", stdin=json.dumps(eviction))

    run("kubectl", "wait", "pdb", "--all", "--for=jsonpath={.status.disruptionsAllowed}=1")
    first, second, of_another_partition, _ = sorted(servers())
    succeed(evict(first))
    assert_refused(evict(second), "disruption budget")
    succeed(evict(of_another_partition))
    print("ok: a drain takes one pod of each partition, and not a second")


def stop(kind: str, values: dict[str, Any], *options: str) -> None:
    succeed(helm("upgrade", {**values, "replicas": 0}, *options))
    wait_for("no pods", lambda: not any(it["status"].get("replicas") for it in get(kind)["items"]))


def check_leaving_a_single_server(values: dict[str, Any]) -> None:
    succeed(helm("install", {}))
    wait_for("the single server", lambda: get("pod", SERVER))
    claim = f"data-{SERVER}"
    leave = f"--set=leaveBehind={claim}"
    assert_refused(helm("upgrade", values, *EXAMPLES), f"the keys are in the claim {claim}")
    assert_refused(helm("upgrade", values, *EXAMPLES, leave), "stop bloomgate first")
    stop("statefulsets", {})
    assert "WARNING" not in succeed(helm("upgrade", values, *EXAMPLES, leave))
    assert "deletionTimestamp" not in get("pvc", claim)["metadata"]
    assert not get("statefulset", "bloomgate") and not get("pod", SERVER)
    manifest = run("helm", "get", "manifest", "bloomgate")
    run("kubectl", "apply", "--validate=strict", "--dry-run=server", "-f-", stdin=manifest)
    print("ok: a single server becomes a cluster only once it is stopped and its claim is named")


def check_refused_upgrades(space: Namespace, values: dict[str, Any]) -> None:
    for change, reason in [
        ("partitions=3", "partitions must stay 2"),
        ("partitions=1,leaveBehind=bloomgate", "partitions must stay 2"),
        ("fullnameOverride=other", "must stay bloomgate:"),
        ("kafka.topic=new", "the keys are in the topic bloomgate"),
        ("kafka.topic=new,leaveBehind=new", "the keys are in the topic bloomgate"),
        ("kafka.topic=new,leaveBehind=bloomgate", "stop bloomgate-p0 first"),
    ]:
        assert_refused(helm("upgrade", values, *EXAMPLES, f"--set={change}"), reason)
    assert_refused(helm("upgrade", {"replicas": 1}), "the keys are in the topic bloomgate")
    space.store("generic", "lax", "--from-literal=kafka.properties=acks=0")
    lax = space.upgrade(values, *EXAMPLES, "--set=kafka.secretName=lax")
    assert_refused(lax, "kafka.properties:1: .* cannot be changed")
    print("ok: upgrades to another N, name or topic, to one server, or to acks=0 are refused")

    stop("deployments", values, *EXAMPLES)
    change = "--set=kafka.topic=new,partitions=3,leaveBehind=bloomgate"
    succeed(helm("upgrade", values, *EXAMPLES, change))
    wait_for("six pods", lambda: len(servers()) == 6)
    print("ok: a stopped cluster moves to a new topic with another N")


def main(space: Namespace) -> None:
    broker = Broker()
    broker.create("bloomgate")
    space.store("generic", "bloomgate-ca", f"--from-file={space.secrets}/ca.crt")
    space.store("generic", "bloomgate-kafka", "--from-literal=kafka.properties=client.rack=a")
    space.store("generic", "bloomgate-store", "--from-literal=AWS_ACCESS_KEY_ID=unused")
    values = {
        "filters": {"seen": {"capacity": "100k"}},
        "kafka": {"brokers": [broker.address]},
        "snapshotStore": {"url": "/snapshots"},
        "volumes": [{"name": "snapshots", "persistentVolumeClaim": {"claimName": "snapshots"}}],
        "volumeMounts": [{"name": "snapshots", "mountPath": "/snapshots"}],
        "tls": {"clientCa": {"secretName": "bloomgate-ca"}},
        "resp": {"enabled": True, "scopes": ["seen:=seen"]},
        "networkPolicy": {"enabled": True, "grpcFrom": [], "respFrom": [], "adminFrom": []},
    }
    check_leaving_a_single_server(values)
    with Fleet(space, PodNetwork(broker.port)) as fleet:
        check_serving(fleet)
        check_redis_port(fleet)
        check_rolling_update(fleet, values)
    check_evictions()
    check_refused_upgrades(space, values)


if __name__ == "__main__":
    isolate_network()
    with tempfile.TemporaryDirectory() as folder, control_plane(Path(folder)):
        main(Namespace("bloomgate", sys.argv[1], Path(folder)))
