"""Runs a built image with the user, variables, volume and commands of its metadata.

Usage: image.py ROOT INSPECT_JSON
"""

import json
import stat
import sys
import tempfile
from pathlib import Path

from container import Container, Mount, http_get, isolate_network, volume

CA_ROOTS = "/etc/ssl/certs/ca-certificates.crt"
KAFKA_OVER_TLS = """
[server]
kafka_brokers = "127.0.0.1:9093"
kafka_topic = "log"

[kafka]
"security.protocol" = "SASL_SSL"
"sasl.mechanism" = "OAUTHBEARER"
"sasl.oauthbearer.method" = "oidc"
"sasl.oauthbearer.client.id" = "bloomgate"
"sasl.oauthbearer.client.secret" = "unused"
"sasl.oauthbearer.token.endpoint.url" = "https://127.0.0.1:9094/token"
"""


def check_kafka_tls(root: Path, user: str, bloomgate: str, scratch: Path) -> None:
    """A binary that was built without OpenSSL or libcurl refuses this file."""
    (file := scratch / "kafka.toml").write_text(KAFKA_OVER_TLS)
    file.chmod(0o644)
    container = Container(root, user, mounts=[Mount(file, "/kafka.toml", read_only=True)])
    container.run(bloomgate, "serve", "--config=/kafka.toml", "--check")
    assert (root / "usr/lib/ssl/cert.pem").readlink() == Path(CA_ROOTS)
    print("ok: it takes SASL_SSL and OIDC, and OpenSSL's default file leads to the CA roots")


def main(root: Path, inspected: Path, scratch: Path) -> None:
    config = json.loads(inspected.read_text())["Docker"]["config"]
    assert int(config["User"].split(":")[0]) != 0, "the user is root"
    assert "BEGIN CERTIFICATE" in (root / CA_ROOTS.lstrip("/")).read_text()
    print("ok: the image has CA roots, and a numeric user other than root")

    (path,) = config["Volumes"]
    covered = (root / path.lstrip("/")).stat()
    data = volume(scratch / "data", covered.st_uid, covered.st_gid, stat.S_IMODE(covered.st_mode))
    env = dict(pair.split("=", 1) for pair in config["Env"])
    container = Container(root, config["User"], env, [Mount(data, path, read_only=False)])
    (bloomgate,) = config["Entrypoint"]
    kind, *health_check = config["Healthcheck"]["Test"]
    assert kind == "CMD", "the health check needs a shell"

    def healthy() -> bool:
        return container.attempt(*health_check).returncode == 0

    # Any address but 127.0.0.1 shows that a published port would reach the server.
    server = "--server=127.0.0.2:50051"
    assert container.attempt(*health_check).returncode == 1
    with container.running([bloomgate, *config["Cmd"]], healthy):
        container.run(bloomgate, server, "create", "seen", "--capacity", "1M")
        container.run(bloomgate, server, "add", "seen", "a")
        assert "bloomgate_build_info" in (http_get(9464, "/metrics") or "")
    print("ok: on a read-only root it turns healthy, serves, and stops on SIGTERM as process 1")

    with container.running([bloomgate, *config["Cmd"]], healthy):
        answers = container.run(bloomgate, server, "check", "seen", "a", "b")
        assert answers == "a\tmaybe\nb\tabsent\n", answers
    print("ok: the volume keeps the keys")
    check_kafka_tls(root, config["User"], bloomgate, scratch)


if __name__ == "__main__":
    isolate_network()
    with tempfile.TemporaryDirectory() as folder:
        main(Path(sys.argv[1]), Path(sys.argv[2]), Path(folder))
