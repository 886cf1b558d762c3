"""Installs, upgrades and rolls back the chart in namespaces at the restricted Pod Security level.

Usage: cluster.py BINARY
"""

import json
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

from container import CHECKOUT, assert_refused, attempt, isolate_network, run, wait_for
from control_plane import Pod, control_plane, get, set_status
from redis_port import ask_redis

CHARTS = CHECKOUT / "deploy/helm"
SERVER = "bloomgate-0"
CHECK = "bloomgate-check"
READY = {"phase": "Running", "conditions": [{"type": "Ready", "status": "True"}]}
FEED_TOKEN = "feed-0123456789abcdef"

# Every option that the two example files leave off.
EVERYTHING: dict[str, Any] = {
    "image": {"pullSecrets": ["registry"]},
    "filters": {"feed.seen": {"capacity": 10_000_000}},
    "tls": {"clientCa": {"secretName": "client-ca"}},
    "auth": {
        "secretName": "",
        "tokens": [{"role": "write", "token": FEED_TOKEN, "prefixes": ["feed."]}],
    },
    "service": {"type": "LoadBalancer", "port": 443, "annotations": {"a": "b"}},
    "resp": {"enabled": True, "port": 6380, "scopes": ["seen:=feed.seen"], "strict": True},
    "serviceAccount": {"annotations": {"a": "b"}},
    "shutdown": {"delaySeconds": 5},
    "networkPolicy": {"enabled": True},
    "env": [{"name": "BLOOMGATE_LOG_LEVEL", "value": "debug"}],
    "envFrom": [{"secretRef": {"name": "cloud", "optional": True}}],
    "volumes": [{"name": "views", "emptyDir": {}}],
    "volumeMounts": [{"name": "views", "mountPath": "/views"}],
    "podAnnotations": {"a": "b"},
    "podLabels": {"a": "b"},
    "nodeSelector": {"a": "b"},
    "tolerations": [{"operator": "Exists"}],
    "affinity": {"podAntiAffinity": {}},
}


def selected(kind: str, labels: dict[str, str]) -> list[str]:
    selector = ",".join(f"{name}={value}" for name, value in labels.items())
    return run("kubectl", "get", kind, "--selector", selector, "--output=name").split()


def define_monitoring_kinds() -> None:
    """The Prometheus Operator's kinds, by name only: their fields are not validated."""
    schema = {"type": "object", "x-kubernetes-preserve-unknown-fields": True}
    version = {"name": "v1", "served": True, "storage": True, "schema": {"openAPIV3Schema": schema}}
    for kind in ["ServiceMonitor", "PrometheusRule"]:
        plural, group = f"{kind.lower()}s", "monitoring.coreos.com"
        definition = {
            "apiVersion": "apiextensions.k8s.io/v1",
            "kind": "CustomResourceDefinition",
            "metadata": {"name": f"{plural}.{group}"},
            "spec": {
                "group": group,
                "scope": "Namespaced",
                "names": {"kind": kind, "plural": plural},
                "versions": [version],
            },
        }
        run("kubectl", "create", "--filename=-", stdin=json.dumps(definition))
    run("kubectl", "wait", "--for=condition=Established", "crd", "--all")


class Namespace:
    """A new namespace with the Secrets of docs/deployment.md, which becomes the current one."""

    def __init__(self, name: str, binary: str, scratch: Path) -> None:
        self.binary, self.scratch = binary, scratch / name
        self.secrets = self.scratch / "secrets"
        run("kubectl", "create", "namespace", name)
        run("kubectl", "label", "namespace", name, "pod-security.kubernetes.io/enforce=restricted")
        run("kubectl", "config", "set-context", "--current", "--namespace", name)
        wait_for("the default account", lambda: get("serviceaccount", "default"))
        assert_refused(attempt("kubectl", "run", "lax", "--image=lax"), "violates PodSecurity")
        self.store_secrets()

    def store_secrets(self, *names: str) -> None:
        run(CHECKOUT / "deploy/make-secrets", self.secrets, *names)
        files = self.secrets / "server"
        self.store("tls", "bloomgate-tls", f"--cert={files}/tls.crt", f"--key={files}/tls.key")
        self.store("generic", "bloomgate-tokens", f"--from-file={files}/tokens")

    def store(self, *secret: str) -> None:
        manifest = run("kubectl", "create", "secret", *secret, "--dry-run=client", "-oyaml")
        run("kubectl", "apply", "--filename=-", stdin=manifest)

    def pod(self, name: str = SERVER) -> Pod:
        return Pod(name, self.binary, self.scratch)

    def call(self, token: str, *arguments: str) -> subprocess.CompletedProcess[str]:
        """Calls over TLS, with a role's token or with the one given."""
        file = self.secrets / f"{token}.token"
        env = {"BLOOMGATE_TOKEN": file.read_text().strip() if file.exists() else token}
        return attempt(self.binary, *arguments, f"--ca-cert={self.secrets}/ca.crt", env=env)

    def upgrade(self, values: dict[str, Any], *options: str) -> subprocess.CompletedProcess[str]:
        """Runs the upgrade's check pod, and reports its result as a kubelet would."""
        run("kubectl", "delete", "pod", CHECK, "--ignore-not-found")
        command = ["helm", "upgrade", "bloomgate", f"{CHARTS}/bloomgate", "--timeout=2m", *options]
        with ThreadPoolExecutor() as pool:
            helm = pool.submit(attempt, *command, "--values=-", stdin=json.dumps(values))
            wait_for("the check pod", lambda: helm.done() or get("pod", CHECK))
            assert not helm.done(), f"helm ran no check: {helm.result()}"
            pod = self.pod(CHECK)
            checked = pod.container.attempt(*pod.arguments)
            set_status(CHECK, {"phase": "Failed" if checked.returncode else "Succeeded"})
            done = helm.result()
        done.stderr += checked.stderr
        return done


def server_id() -> str | None:
    pod = get("pod", SERVER)
    return str(pod["metadata"]["uid"]) if pod else None


def wait_for_new_server(old: str | None) -> None:
    wait_for("the pod to be replaced", lambda: server_id() not in (old, None), seconds=60)


def check_plain_manifests(space: Namespace) -> None:
    run("kubectl", "apply", "--validate=strict", "--filename", CHECKOUT / "deploy/kubernetes")
    pod = space.pod()
    with pod.running():
        assert space.call("write", "add", "seen", "a").returncode == 0
        assert space.call("read", "check", "seen", "a", "b").stdout == "a\tmaybe\nb\tabsent\n"
        assert_refused(space.call("read", "add", "seen", "b"), "role")
        print("ok: the plain manifests' pod is admitted, passes its probes, and serves over TLS")

        old_token = (space.secrets / "read.token").read_text().strip()
        (space.secrets / "read.token").unlink()
        (space.secrets / "more-tokens").write_text(f"read {FEED_TOKEN} se\n")
        space.store_secrets("renewed.test", "192.0.2.1")
        pod.project_files()
        renewed = ["check", "seen", "a", "--server-name=renewed.test"]
        wait_for("the new Secrets", lambda: space.call("read", *renewed).returncode == 0)
        by_address = space.call(FEED_TOKEN, "check", "seen", "a", "--server-name=192.0.2.1")
        assert by_address.returncode == 0, by_address.stderr
        assert_refused(space.call(old_token, *renewed), "token")
        print("ok: a changed certificate and changed tokens take effect without a restart")

    set_status(SERVER, READY)
    run("kubectl", "wait", "pdb/bloomgate", "--for=jsonpath={.status.currentHealthy}=1")
    eviction = {"apiVersion": "policy/v1", "kind": "Eviction", "metadata": {"name": SERVER}}
    url = f"/api/v1/namespaces/bloomgate/pods/{SERVER}/eviction"
    run("kubectl", "create", "--raw", url, "--filename=-", stdin=json.dumps(eviction))
    print("ok: the disruption budget lets a node drain")

    run("kubectl", "scale", "statefulset/bloomgate", "--replicas=2")
    wait_for("a second pod", lambda: server_id() and get("pod", "bloomgate-1"))
    for service in get("services")["items"]:
        assert selected("pods", service["spec"]["selector"]) == [f"pod/{SERVER}"]
    print("ok: a pod added by `kubectl scale` is in no Service")


def check_release(space: Namespace) -> None:
    notes = run("helm", "install", "bloomgate", CHARTS / "bloomgate")
    assert "1436 MiB" in notes and notes.count("WARNING") == 2, notes
    with space.pod().running():
        run(space.binary, "create", "feed.kept", "--capacity=1M")
        run(space.binary, "add", "feed.kept", "a")
    print("ok: the default values install, and the pod serves")

    first = server_id()
    assert_refused(space.upgrade({"filters": {"seen": {"capacity": "100B"}}}), "max_memory")
    rename = ["upgrade", "bloomgate", f"{CHARTS}/bloomgate", "--set=fullnameOverride=other"]
    assert_refused(attempt("helm", *rename, "--no-hooks"), "empty volume")
    assert "seen" not in get("configmap", "bloomgate")["data"]["bloomgate.toml"]
    assert server_id() == first
    print("ok: an upgrade to filters that do not fit, or to a new name, leaves the server alone")

    # The pod has never been marked ready, so this also shows that a broken one is replaced.
    done = space.upgrade({"filters": {"seen": {"capacity": "1M"}}})
    assert done.returncode == 0, done.stderr
    wait_for_new_server(first)
    print("ok: a change to the config replaces the pod")

    second = server_id()
    define_monitoring_kinds()
    crt, key = space.scratch / "client.crt", space.scratch / "client.key"
    request = "req -x509 -newkey rsa:2048 -nodes -subj /CN=feed -addext basicConstraints=CA:FALSE"
    run("openssl", *request.split(), "-out", crt, "-keyout", key)
    space.store("generic", "client-ca", f"--from-file=ca.crt={crt}")
    done = space.upgrade(
        EVERYTHING, f"--values={CHARTS}/secured.yaml", f"--values={CHARTS}/watched.yaml"
    )
    assert done.returncode == 0 and "WARNING" not in done.stdout, done
    assert "rediss://bloomgate.feed.svc:6380, with a token" in done.stdout, done
    manifest = run("helm", "get", "manifest", "bloomgate")
    run("kubectl", "apply", "--validate=strict", "--dry-run=server", "-f-", stdin=manifest)
    wait_for_new_server(second)
    with space.pod().running():
        check = ["check", f"--client-cert={crt}", f"--client-key={key}"]
        assert space.call(FEED_TOKEN, *check, "feed.kept", "a").stdout == "a\tmaybe\n"
        assert_refused(space.call(FEED_TOKEN, *check, "seen", "a"), "token")
        assert_refused(space.call(FEED_TOKEN, "check", "feed.kept", "a"), "(?i)certificate")
        ask = partial(ask_redis, ca_cert=space.secrets / "ca.crt", identity=(crt, key))
        assert ask("BF.MEXISTS feed.kept a b", token=FEED_TOKEN) == [1, 0]
        assert ask("BF.ADD seen:ann a", token=FEED_TOKEN) == 1
        assert (
            space.call(FEED_TOKEN, *check, "feed.seen", "--scope=ann", "a").stdout == "a\tmaybe\n"
        )
        assert "ResponseError" in str(ask("BF.EXISTS feed.missing a", token=FEED_TOKEN))
        assert "AuthenticationError" in str(ask("BF.EXISTS feed.kept a", token=None))
        assert "ConnectionError" in str(ask("PING", token=FEED_TOKEN, identity=None))
    monitor = get("servicemonitor", "bloomgate")["spec"]
    (service,) = selected("services", monitor["selector"]["matchLabels"])
    assert monitor["endpoints"][0]["port"] in [it["name"] for it in get(service)["spec"]["ports"]]
    print("ok: with every option on, the pod serves its old keys on both ports under mutual TLS")

    third = server_id()
    run("helm", "rollback", "bloomgate", "1")
    wait_for_new_server(third)
    with space.pod().running():
        assert run(space.binary, "check", "feed.kept", "a") == "a\tmaybe\n"
    run("helm", "uninstall", "bloomgate")
    assert "deletionTimestamp" not in get("pvc", f"data-{SERVER}")["metadata"]
    print("ok: a rollback keeps the keys, and an uninstall keeps the volume")


if __name__ == "__main__":
    isolate_network()
    with tempfile.TemporaryDirectory() as folder, control_plane(Path(folder)):
        check_plain_manifests(Namespace("bloomgate", sys.argv[1], Path(folder)))
        check_release(Namespace("feed", sys.argv[1], Path(folder)))
