"""Has a real Prometheus scrape a loaded server and a replica, and tries the rules and dashboard.

Usage: prometheus.py BINARY
"""

import json
import re
import socket
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import urlencode

from broker import Broker
from watched import CONFIG, UNBUILT, Server, get, ingesting, loaded, running, serve, wait_for

RULES = Path("deploy/helm/bloomgate/files/rules.yml").resolve()
DASHBOARD = RULES.with_name("dashboard.json")
RULE_TESTS = Path("deploy/prometheus/rules.test.yml")
MANUAL = Path("docs/monitoring.md")

# As Grafana fills them in. The job's name is one that the rules cannot guess.
VARIABLES = {"$job": "filters", "$instance": ".*", "$filter": ".*", "$__rate_interval": "1m"}
# What the server's filters and callers deserve.
EXPECTED_ALERTS = {
    ("BloomgateFalseAbsent", None),
    ("BloomgateErrors", None),
    ("BloomgateFilterUnavailable", "unbuilt"),
    ("BloomgateRebuildFailed", "unbuilt"),
    ("BloomgateRateOverTarget", "crawled-urls"),
    ("BloomgateFilterNearCapacity", "crawled-urls"),
    ("BloomgatePartitionUnreachable", None),
    ("BloomgateIngestEventsOld", "views"),
    ("BloomgateIngestStopped", "views"),
    ("BloomgateIngestUnreadable", "views"),
}
# These may be pending: on a busy machine, and until Prometheus has seen two snapshots.
POSSIBLE_ALERTS = {("BloomgateSlowLookups", None), ("BloomgateSnapshotStale", None)}


class Prometheus:
    def __init__(self, address: str) -> None:
        self.address = address

    def api(self, path: str, **parameters: str) -> Any:
        return json.loads(get(f"http://{self.address}/api/v1/{path}?{urlencode(parameters)}"))

    def is_ready(self) -> bool:
        try:
            return bool(get(f"http://{self.address}/-/ready"))
        except OSError:
            return False

    def numbers(self, query: str) -> list[Any]:
        """The series that a query gives a number for."""
        for variable, value in VARIABLES.items():
            query = query.replace(variable, value)
        found = self.api("query", query=query)["data"]["result"]
        return [series["metric"] for series in found if series["value"][1] not in ("NaN", "+Inf")]

    def alerts(self) -> set[tuple[str, str | None]]:
        return {(alert["alertname"], alert.get("filter")) for alert in self.numbers("ALERTS")}


@contextmanager
def scraping(server: Server, replica: Server) -> Iterator[Prometheus]:
    targets = [server.admin, replica.admin]
    config = {
        "global": {"scrape_interval": "2s", "evaluation_interval": "1s"},
        "rule_files": [str(RULES)],
        "scrape_configs": [
            {"job_name": VARIABLES["$job"], "static_configs": [{"targets": targets}]}
        ],
    }
    (path := server.folder / "prometheus.yml").write_text(json.dumps(config))
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    command = ["prometheus", f"--config.file={path}", f"--web.listen-address={address}"]
    command.append(f"--storage.tsdb.path={server.folder / 'tsdb'}")
    with running(command, server.folder / "prometheus.log"):
        prometheus = Prometheus(address)
        wait_for("Prometheus", prometheus.is_ready)
        yield prometheus


def check_alerts_are_covered() -> None:
    alerts = re.findall(r"- alert: (\w+)", RULES.read_text())
    entries = re.findall(r"^### (Bloomgate\w+)$", MANUAL.read_text(), re.MULTILINE)
    assert alerts and alerts == entries, f"the runbook has {entries}"
    links = re.findall(rf"runbook: {MANUAL}#(\w+)", RULES.read_text())
    assert links == [alert.lower() for alert in alerts], links
    tests = re.findall(r"alertname: (\w+),?\s+exp_alerts:( \[\])?", RULE_TESTS.read_text())
    for alert in alerts:
        assert (alert, "") in tests, f"no test has {alert} firing"
        assert (alert, " []") in tests, f"no test has {alert} staying quiet"
    print(f"{len(alerts)} alerts have a runbook entry and both kinds of test")


def check_scrapes(*servers: Server) -> None:
    families = set()
    for server in servers:
        scrape = get(f"http://{server.admin}/metrics")
        subprocess.run(["promtool", "check", "metrics"], input=scrape, text=True, check=True)
        families.update(re.findall(r"^# TYPE (\w+)", scrape, re.MULTILINE))
    for family in families:
        assert f"`{family.removeprefix('bloomgate_')}`" in MANUAL.read_text(), family
    # A rule's unit test makes up its series, and would pass with a name that no server has.
    for name in re.findall(r"(?<![:\w])bloomgate_\w+", RULES.read_text()):
        assert name.removesuffix("_bucket") in families, f"the rules use {name}"
    print(f"promtool passes {len(families)} families, which cover the rules and are in the manual")


def check_dashboard(prometheus: Prometheus) -> None:
    dashboard = json.loads(DASHBOARD.read_text())
    panels = [panel for panel in dashboard["panels"] if panel["type"] != "row"]
    queries = [target for panel in panels for target in panel["targets"]]
    for query in queries:
        found = wait_for(query["expr"], partial(prometheus.numbers, query["expr"]))
        for label in re.findall(r"{{(\w+)}}", query["legendFormat"]):
            assert label in found[0], f"{query['expr']} has no {label} for its legend"
    for variable in dashboard["templating"]["list"][1:]:
        series, label = variable["query"].removeprefix("label_values(")[:-1].rsplit(", ", 1)
        assert label in prometheus.numbers(series)[0], variable
    print(f"{len(queries)} queries in {len(panels)} panels return data")


def check_rules(prometheus: Prometheus) -> None:
    for record in re.findall(r"- record: (\S+)", RULES.read_text()):
        wait_for(record, partial(prometheus.numbers, record))
    wait_for("the alerts", lambda: prometheus.alerts() - POSSIBLE_ALERTS == EXPECTED_ALERTS)
    assert prometheus.numbers('ALERTS{alertname="BloomgateFalseAbsent", alertstate="firing"}')
    for group in prometheus.api("rules")["data"]["groups"]:
        assert not any(rule.get("lastError") for rule in group["rules"]), group
    print(f"every recording rule has data, and the {len(EXPECTED_ALERTS)} due alerts are raised")


@contextmanager
def rebuilding(binary: str, server: Server) -> Iterator[None]:
    """Keeps a rebuild waiting for the rest of its input, since that has series of its own."""
    command = [binary, "--server", server.address, "rebuild", "crawled-urls", "-"]
    with running(command, server.folder / "rebuild.log") as process:
        assert process.stdin
        process.stdin.write(b"key\n" * 300_000)
        process.stdin.flush()
        series = 'bloomgate_filter_rebuilding{filter="crawled-urls"} 1'
        wait_for("the rebuild", lambda: series in get(f"http://{server.admin}/metrics"))
        yield


def main(binary: str) -> None:
    check_alerts_are_covered()
    broker = Broker()
    with (
        serve(binary, CONFIG + UNBUILT) as server,
        ingesting(binary, broker) as replica,
        ExitStack() as watching,
    ):
        with loaded(server, mistakes=True) as feed, rebuilding(binary, server):
            # Before the first scrape, so that Prometheus never sees the count rise.
            feed.report("seen", false_absents=1)
            prometheus = watching.enter_context(scraping(server, replica))
            check_dashboard(prometheus)
            wait_for("the events", lambda: prometheus.numbers("bloomgate_ingest_events_total > 0"))
            broker.send("views", "not JSON", "nor this")
            check_rules(prometheus)
            check_scrapes(server, replica)
        server.process.kill()
        wait_for("BloomgateDown", lambda: ("BloomgateDown", None) in prometheus.alerts())
        print("a server that is gone raises its alert")
        broker.stop()
        cut_off = {("BloomgateReplicaStale", None), ("BloomgateKafkaWritesFailing", None)}
        wait_for("the replica's alerts", lambda: cut_off <= prometheus.alerts())
        print("a replica whose broker is gone raises its alerts")


if __name__ == "__main__":
    main(sys.argv[1])
