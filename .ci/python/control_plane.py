"""A Kubernetes control plane on loopback, and the part of a kubelet's work that checks need."""

import base64
import json
import os
import re
import secrets
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from container import (
    Container,
    Mount,
    attempt,
    background,
    dockerfile_env,
    dockerfile_instruction,
    http_get,
    root_with,
    run,
    volume,
    wait_for,
)
from pod_network import Interface

(ENTRYPOINT,) = json.loads(dockerfile_instruction("ENTRYPOINT"))


@contextmanager
def control_plane(scratch: Path) -> Iterator[None]:
    """Points kubectl and helm at a new cluster. The ports are fixed: isolate the network first."""
    for name in [name for name in os.environ if name.startswith(("HELM_", "KUBE", "XDG_"))]:
        del os.environ[name]
    os.environ.update(HOME=str(scratch), KUBECONFIG=str(scratch / "kubeconfig"))
    key, tokens, token = scratch / "accounts.key", scratch / "tokens.csv", secrets.token_hex()
    run("openssl", "genrsa", "-out", key, "2048")
    tokens.write_text(f"{token},admin,admin,system:masters\n")
    server, etcd_url = "https://127.0.0.1:6443", "http://127.0.0.1:2379"
    etcd = [
        "etcd",
        f"--data-dir={scratch}/etcd",
        f"--listen-client-urls={etcd_url}",
        f"--advertise-client-urls={etcd_url}",
        "--listen-peer-urls=http://127.0.0.1:2380",
    ]
    api_server = [
        "kube-apiserver",
        f"--etcd-servers={etcd_url}",
        "--bind-address=127.0.0.1",
        "--advertise-address=127.0.0.1",
        "--endpoint-reconciler-type=none",
        "--service-cluster-ip-range=10.0.0.0/24",
        f"--cert-dir={scratch}",
        f"--token-auth-file={tokens}",
        "--authorization-mode=RBAC",
        f"--service-account-issuer={server}",
        f"--service-account-key-file={key}",
        f"--service-account-signing-key-file={key}",
    ]
    controllers = [
        "kube-controller-manager",
        f"--kubeconfig={scratch}/kubeconfig",
        "--controllers=statefulset,deployment,replicaset,serviceaccount,disruption",
        "--secure-port=0",
        "--leader-elect=false",
    ]
    authority = f"--certificate-authority={scratch}/apiserver.crt"
    run("kubectl", "config", "set-cluster", "test", f"--server={server}", authority)
    run("kubectl", "config", "set-credentials", "test", f"--token={token}")
    run("kubectl", "config", "set-context", "test", "--cluster=test", "--user=test")
    run("kubectl", "config", "use-context", "test")
    with background(etcd), background(api_server):
        wait_for(
            "the API server", lambda: attempt("kubectl", "get", "--raw=/readyz").stdout == "ok"
        )
        with background(controllers):
            yield


def get(*what: str) -> Any:
    """An object of the current namespace, or None."""
    return json.loads(run("kubectl", "get", *what, "--ignore-not-found", "-ojson") or "null")


def set_status(pod: str, status: dict[str, Any]) -> None:
    patch = json.dumps({"status": status})
    run("kubectl", "patch", "pod", pod, "--subresource=status", "--type=merge", "--patch", patch)


class Pod:
    """The binary with a pod's arguments, variables, user and volumes. Claims last in `scratch`."""

    def __init__(
        self, name: str, binary: str, scratch: Path, interface: Interface | None = None
    ) -> None:
        self.address = interface.address if interface else "127.0.0.1"
        wait_for(f"the pod {name}", lambda: get("pod", name))
        self.spec = get("pod", name)["spec"]
        (self.main,) = self.spec["containers"]
        assert not self.spec["enableServiceLinks"], "Kubernetes would add BLOOMGATE_* variables"
        assert self.main["securityContext"]["readOnlyRootFilesystem"]
        context = self.spec["securityContext"]
        self.group = context["fsGroup"]
        assert self.group == context["runAsGroup"]

        self.folder = Path(tempfile.mkdtemp(dir=scratch))
        sources = {}
        for each in self.spec["volumes"]:
            claim = each.get("persistentVolumeClaim")
            source = scratch / claim["claimName"] if claim else self.folder / each["name"]
            if not source.exists():
                volume(source, 0, self.group, 0o2775)
            sources[each["name"]] = source
        self.project_files()

        mounts = []
        for each in self.main["volumeMounts"]:
            assert "subPath" not in each, "such a file is never updated"
            mounts.append(Mount(sources[each["name"]], each["mountPath"], "readOnly" in each))
        env = self.variables()
        self.container = Container(
            root_with(self.folder / "root", binary, ENTRYPOINT),
            f"{context['runAsUser']}:{self.group}",
            dockerfile_env() | env,
            mounts,
            interface.namespace if interface else None,
        )
        self.arguments = [ENTRYPOINT]
        for argument in self.main["args"]:
            self.arguments.append(re.sub(r"\$\((\w+)\)", lambda name: env[name[1]], argument))

    def variables(self) -> dict[str, str]:
        env = {}
        for each in self.main.get("envFrom", []):
            secret = get("secret", each["secretRef"]["name"])
            assert secret or each["secretRef"].get("optional"), f"{each} is missing"
            for name, text in (secret["data"] if secret else {}).items():
                env[name] = base64.b64decode(text).decode()
        for each in self.main["env"]:
            if source := each.get("valueFrom"):
                assert source["fieldRef"]["fieldPath"] == "status.podIP"
            env[each["name"]] = self.address if source else each["value"]
        return env

    def project_files(self) -> None:
        """Writes the ConfigMaps and Secrets as they are now, behind a link that is swapped."""
        for each in self.spec["volumes"]:
            if source := each.get("configMap"):
                data = get("configmap", source["name"])["data"]
                files = {name: text.encode() for name, text in data.items()}
            elif source := each.get("secret"):
                data = get("secret", source["secretName"])["data"]
                items = source.get("items", [{"key": key, "path": key} for key in data])
                files = {it["path"]: base64.b64decode(data[it["key"]]) for it in items}
            else:
                continue
            folder = self.folder / each["name"]
            version = volume(folder / f"..{secrets.token_hex(4)}", 0, self.group, 0o2755)
            for name, content in files.items():
                (version / name).write_bytes(content)
                (version / name).chmod(source["defaultMode"])
                if not (folder / name).is_symlink():
                    (folder / name).symlink_to(f"..data/{name}")
            (folder / "..next").symlink_to(version.name)
            (folder / "..next").replace(folder / "..data")

    def passes(self, probe: str) -> bool:
        request = self.main[f"{probe}Probe"]["httpGet"]
        ports = {port["name"]: port["containerPort"] for port in self.main["ports"]}
        return http_get(ports[request["port"]], request["path"], self.address) is not None

    @contextmanager
    def running(self) -> Iterator[None]:
        with self.container.running(self.arguments, lambda: self.passes("startup")):
            wait_for("the readiness probe", lambda: self.passes("readiness"))
            assert self.passes("liveness")
            yield
