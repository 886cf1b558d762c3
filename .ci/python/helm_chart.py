"""Lints and renders the chart, with no cluster, and has the binary read the configs that it makes.

Usage: helm_chart.py BINARY
"""

import json
import subprocess
import sys
import tempfile
import tomllib
from collections import defaultdict
from pathlib import Path
from typing import Any

import yaml
from cluster import CHARTS, EVERYTHING
from container import CHECKOUT, assert_refused, attempt, run

Values = dict[str, Any]

KAFKA: Values = {"brokers": ["127.0.0.1:1"], "topic": "log"}
TOKEN = {"role": "read", "token": "reader-0123456789"}
FEED = tomllib.loads((CHECKOUT / "examples/feed.toml").read_text())["filters"]

REFUSED: list[tuple[Values, str]] = [
    ({"replicas": 2}, 'false "absent"'),
    ({"partitions": 2}, "partitions above 1 need kafka.brokers"),
    ({"kafka": {"topic": "log"}}, "need kafka.brokers"),
    ({"kafka": {"brokers": ["a:1"]}}, "needs kafka.topic"),
    ({"kafka": KAFKA, "surge": False}, "2 replicas or more"),
    ({"kafka": KAFKA, "replicas": 2, "podDisruptionBudget": {"maxUnavailable": 2}}, "less than"),
    ({"kafka": KAFKA, "snapshotStore": {"secretName": "s"}}, "need snapshotStore.url"),
    ({"kafka": KAFKA, "snapshotStore": {"url": "/s", "options": {"region": "a"}}}, "for a URL"),
    ({"kafka": {**KAFKA, "properties": {"sasl.password": "a"}}}, "goes into a ConfigMap"),
    ({"tls": {"clientCa": {"secretName": "ca"}}}, "needs tls.secretName"),
    ({"auth": {"secretName": "s", "tokens": [TOKEN]}}, "not both"),
    ({"auth": {"tokens": [TOKEN, {**TOKEN, "role": "admin"}]}}, "same token twice"),
    ({"server": {"data_dir": "/d"}}, "server.data_dir cannot be set"),
    ({"server": {"resp_listen": "0.0.0.0:6379"}}, "server.resp_listen cannot be set"),
    ({"resp": {"enabled": True, "port": 50051}}, "must differ from service.port"),
    ({"resp": {"scopes": ["seen:"]}}, "(?s)schema.*scopes"),
    ({"server": {"max_memory": "2GiB"}}, "more than the 1436 MiB"),
    ({"resources": {"limits": {"memory": "512Mi"}}}, "no room for filters"),
    ({"replicaz": 1}, "(?s)schema.*replicaz"),
    ({"filters": {"f": {"capacity": 1, "source": {"path": "a"}}}}, "(?s)schema.*rebuild"),
    ({"auth": {"tokens": [{**TOKEN, "token": "reader-0123456789\nadmin"}]}}, "(?s)schema.*token"),
]


def helm(verb: str, values: Values, *options: str) -> subprocess.CompletedProcess[str]:
    command = ["helm", verb, f"{CHARTS}/bloomgate", *options, "--values=-"]
    return attempt(*command, stdin=json.dumps(values))


def config(values: Values, *options: str) -> str:
    rendered = helm("template", values, *options, "--show-only=templates/configmap.yaml")
    assert rendered.returncode == 0, rendered.stderr
    return str(yaml.safe_load(rendered.stdout)["data"]["bloomgate.toml"])


def check_accepted(binary: str, file: Path) -> None:
    cases: list[tuple[Values, list[str]]] = [
        ({}, []),
        ({"filters": FEED}, ["watched"]),
        (EVERYTHING, ["secured", "watched"]),
        ({"kafka": {"properties": {"client.rack": "a"}}}, ["secured", "watched", "cluster"]),
    ]
    for values, examples in cases:
        options = [f"--values={CHARTS}/{name}.yaml" for name in examples]
        linted = helm("lint", values, "--strict", *options)
        assert linted.returncode == 0, linted.stdout + linted.stderr
        file.write_text(config(values, *options))
        env = {"BLOOMGATE_RESP_LISTEN": "127.0.0.1:6379"} if "resp" in values else {}
        run(binary, "serve", "--check", f"--config={file}", env=env)
    print("ok: helm lint --strict passes, and the binary accepts each config")


def check_filters_arrive_as_given() -> None:
    source = {"path": ['a "b" \\c', "x\n[server]\nin_memory = true"], "delimiter": "\t<&>"}
    odd = {"capacity": 10**12, "seed": 2**53 - 1, "source": source, "rebuild": {"source_lag": "0s"}}
    filters = {**FEED, "feed.v2:a": odd}
    assert tomllib.loads(config({"filters": filters}))["filters"] == filters
    print("ok: filters reach the config as given, with their large numbers and odd text")


def check_budgets() -> None:
    """The table of docs/deployment.md."""
    small = {"max_in_flight": "32MiB", "max_connections": 256}
    for limit, server, budget in [("256Mi", small, 67), ("2Gi", {}, 1436), ("16Gi", {}, 15772)]:
        values = {"resources": {"limits": {"memory": limit}}, "server": server}
        assert tomllib.loads(config(values))["server"]["max_memory"] == f"{budget}MiB"
    fed = {"capacity": 1, "ingest": {"brokers": "127.0.0.1:1", "topic": "t", "item_column": "id"}}
    filters = {"first": fed, "second": fed, "plain": {"capacity": 1}, "removed": None}
    assert tomllib.loads(config({"filters": filters}))["server"]["max_memory"] == "1244MiB"
    print("ok: the memory budget follows the pod's limit and its ingests")


def check_cluster_example() -> None:
    server = tomllib.loads(config({}, f"--values={CHARTS}/cluster.yaml"))["server"]
    assert server["max_staleness"] == "20s", server
    print("ok: the cluster example waits for Kafka to replace a broker")


def check_redis_port() -> None:
    peers = [{"podSelector": {"matchLabels": {"app": "feed"}}}]
    resp = {"enabled": True, "port": 6380, "scopes": ["seen:=seen"], "strict": True}
    ways_off: list[Values] = [{}, {"resp": None}, {"resp": {**resp, "enabled": False}}]
    modes: list[Values] = [{}, {"kafka": KAFKA}]
    for mode in modes:
        values = {**mode, "networkPolicy": {"enabled": True, "respFrom": peers}}
        for off in ways_off:
            rendered = helm("template", values | off)
            assert rendered.returncode == 0 and "resp" not in rendered.stdout.lower(), rendered

        values["resp"] = resp
        server = tomllib.loads(config(values))["server"]
        assert (server["resp_scopes"], server["resp_strict"]) == (["seen:=seen"], True), server
        specs: dict[str, list[Any]] = defaultdict(list)
        for each in yaml.safe_load_all(helm("template", values).stdout):
            specs[each["kind"]].append(each.get("spec"))
        (workload,) = specs["StatefulSet"] + specs["Deployment"]
        (container,) = workload["template"]["spec"]["containers"]
        assert {"name": "resp", "containerPort": 6379} in container["ports"]
        assert {"name": "BLOOMGATE_RESP_LISTEN", "value": "0.0.0.0:6379"} in container["env"]
        for service in specs["Service"]:
            (port,) = [it["port"] for it in service["ports"] if it["targetPort"] == "resp"]
            assert port == (6379 if "clusterIP" in service else 6380), service
        (policy,) = specs["NetworkPolicy"]
        assert {"ports": [{"port": "resp"}], "from": peers} in policy["ingress"]
    print("ok: the Redis port is off by default, and reaches the pods, Services and policy if on")


def check_upgrade_check_mounts() -> None:
    volumes = [
        {"name": "kafka-ca", "secret": {"secretName": "ca"}},
        {"name": "lake", "persistentVolumeClaim": {"claimName": "lake"}},
        {"name": "disk", "iscsi": {"targetPortal": "storage", "iqn": "disk", "lun": 0}},
    ]
    mounts = [{"name": name, "mountPath": f"/{name}"} for name in ["kafka-ca", "lake"]]
    values = {"volumes": volumes, "volumeMounts": mounts}
    rendered = helm("template", values, "--show-only=templates/upgrade-check.yaml").stdout
    (pod,) = [each["spec"] for each in yaml.safe_load_all(rendered) if each["kind"] == "Pod"]
    assert pod["volumes"][1:] == volumes[:1], pod
    assert pod["containers"][0]["volumeMounts"][1:] == mounts[:1], pod
    assert pod["serviceAccountName"], pod
    print("ok: the upgrade's check has the volumes that may hold certificates, and no disk")


def main(binary: str) -> None:
    with tempfile.TemporaryDirectory() as folder:
        check_accepted(binary, Path(folder) / "bloomgate.toml")
    check_filters_arrive_as_given()
    check_budgets()
    check_cluster_example()
    check_redis_port()
    check_upgrade_check_mounts()
    for values, reason in REFUSED:
        assert_refused(helm("template", values), reason)
    print(f"ok: {len(REFUSED)} unsafe or mistaken sets of values are refused")
    plain = CHECKOUT / "deploy/kubernetes"
    is_current = run(plain / "render") == (plain / "bloomgate.yaml").read_text()
    assert is_current, "run deploy/kubernetes/render > deploy/kubernetes/bloomgate.yaml"
    print("ok: the plain manifests are the chart's")


if __name__ == "__main__":
    main(sys.argv[1])
