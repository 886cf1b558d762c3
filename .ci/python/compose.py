"""Runs the server and Prometheus with the commands and mounts that Compose resolves for them.

Usage: compose.py BINARY
"""

import json
import shutil
import sys
import tempfile
import tomllib
from functools import partial
from pathlib import Path
from typing import Any

import yaml
from container import (
    CHECKOUT,
    Container,
    Mount,
    assert_refused,
    attempt,
    dockerfile_env,
    dockerfile_instruction,
    http_get,
    isolate_network,
    root_with,
    run,
    volume,
    wait_for,
)
from redis_port import ask_redis

NOBODY = "65534:65534"


def container(
    service: Any, programs: list[str], user: str, env: dict[str, str], at: Path
) -> Container:
    """A service's container, with the programs in /bin. Each service's name is loopback."""
    for program in programs:
        root = root_with(at / "root", program, f"/bin/{Path(program).name}")
    (root / "etc").mkdir()
    (root / "etc/hosts").write_text("127.0.0.1 bloomgate prometheus\n")
    owner, group = map(int, user.split(":"))
    mounts = []
    for each in service["volumes"]:
        named = each["type"] == "volume"
        source = volume(at / each["source"], owner, group, 0o755) if named else each["source"]
        mounts.append(Mount(Path(source), each["target"], each.get("read_only", False)))
    return Container(root, user, env | service.get("environment", {}), mounts)


def check_file(project: Any) -> None:
    services = project["services"]
    for service in services.values():
        assert all(port["host_ip"] == "127.0.0.1" for port in service["ports"]), service["ports"]
        for each in service["volumes"]:
            assert each["type"] == "volume" or Path(each["source"]).exists(), each
    assert all(Path(secret["file"]).is_file() for secret in project["secrets"].values())

    config = tomllib.loads((CHECKOUT / "deploy/compose/config/bloomgate.toml").read_text())
    limit = int(services["bloomgate"]["mem_limit"]) >> 20
    assert config["server"]["max_memory"] == f"{limit - 612}MiB", "see docs/deployment.md"
    print("ok: Compose reads the file, its mounts exist, and its ports are on loopback")


def check_grafana(service: Any) -> None:
    """Grafana itself is not run. This follows the paths from one of its files to the next."""
    files = {each["target"]: Path(each["source"]) for each in service["volumes"]}

    def provisioned(kind: str) -> Any:
        return yaml.safe_load(files[f"/etc/grafana/provisioning/{kind}/bloomgate.yml"].read_text())

    (provider,) = provisioned("dashboards")["providers"]
    home = service["environment"]["GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH"]
    assert str(Path(home).parent) == provider["options"]["path"]
    assert json.loads(files[home].read_text())["panels"]
    (source,) = provisioned("datasources")["datasources"]
    assert source["url"] == "http://prometheus:9090"
    print("ok: Grafana's files lead to the dashboard and to Prometheus")


def check_running(services: Any, binary: str, scratch: Path) -> None:
    user = dockerfile_instruction("USER")
    server = container(services["bloomgate"], [binary], user, dockerfile_env(), scratch / "server")
    programs = [str(shutil.which(name)) for name in ["prometheus", "promtool"]]
    prometheus = container(services["prometheus"], programs, NOBODY, {}, scratch / "prometheus")
    prometheus.run("/bin/promtool", "check", "config", "/etc/prometheus/prometheus.yml")

    def scraped() -> Any:
        reply = http_get(9090, "/api/v1/query?query=bloomgate_ready%7Bjob=%22bloomgate%22%7D")
        return reply and json.loads(reply)["data"]["result"]

    serve = [f"/bin/{Path(binary).name}", *services["bloomgate"]["command"]]
    watch = ["/bin/prometheus", *services["prometheus"]["command"]]
    with (
        server.running(serve, lambda: http_get(9464, "/readyz") is not None),
        prometheus.running(watch, lambda: http_get(9090, "/-/ready")),
    ):
        secrets = scratch / "deploy/secrets"
        trust, token = f"--ca-cert={secrets}/ca.crt", f"--token-file={secrets}/write.token"
        run(binary, "add", "seen", "a", trust, token)
        assert run(binary, "check", "seen", "a", "b", trust, token) == "a\tmaybe\nb\tabsent\n"
        assert_refused(attempt(binary, "check", "seen", "a", trust), "token")
        wait_for("a scrape", scraped)
        assert json.loads(http_get(9090, "/api/v1/rules") or "")["data"]["groups"]
    print("ok: the server serves with TLS and tokens, and Prometheus scrapes it and has the rules")


def check_redis_port(service: Any, binary: str, scratch: Path) -> None:
    (port,) = [port["target"] for port in service["ports"] if port["published"] == "6379"]
    user = dockerfile_instruction("USER")
    server = container(service, [binary], user, dockerfile_env(), scratch / "with-redis")
    serve = [f"/bin/{Path(binary).name}", *service["command"]]
    with server.running(serve, lambda: http_get(9464, "/readyz") is not None):
        ca_cert, token = (scratch / "deploy/secrets" / name for name in ["ca.crt", "write.token"])
        # Docker forwards a published port to the container's own address, not to its 127.0.0.1.
        ask = partial(ask_redis, host="127.0.0.2", port=port)
        assert ask("BF.ADD seen:ann a", ca_cert, token.read_text().strip()) == 1
        assert "AuthenticationError" in str(ask("BF.EXISTS seen:ann a", ca_cert, None))
        check = ["check", "seen", "--scope=ann", "a", f"--ca-cert={ca_cert}"]
        assert run(binary, *check, f"--token-file={token}") == "a\tmaybe\n"
    print("ok: compose.redis.yaml adds the Redis port, with TLS, tokens and a key per user")


def read_project(*files: Path) -> Any:
    options = [f"--file={file}" for file in files]
    return json.loads(run("docker-compose", *options, "config", "--format=json"))


def main(binary: str, scratch: Path) -> None:
    # A copy, so that the checkout's own secrets are left alone.
    deploy = scratch / "deploy"
    shutil.copytree(CHECKOUT / "deploy", deploy, ignore=shutil.ignore_patterns("secrets"))
    run(deploy / "make-secrets")
    file = deploy / "compose/compose.yaml"
    project = read_project(file)
    assert project["services"]["bloomgate"]["build"]["context"] == str(scratch)
    check_file(project)
    check_grafana(project["services"]["grafana"])
    check_running(project["services"], binary, scratch)
    with_redis = read_project(file, file.with_name("compose.redis.yaml"))
    check_file(with_redis)
    check_redis_port(with_redis["services"]["bloomgate"], binary, scratch)


if __name__ == "__main__":
    isolate_network()
    with tempfile.TemporaryDirectory() as folder:
        main(sys.argv[1], Path(folder))
