"""Makes things go wrong on real servers, and checks what the status page says of each."""

import re
import resource
import socket
import subprocess
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

from broker import Broker
from playwright.sync_api import expect
from viewer import PHONE, SINCE, Viewer, card, expect_problem, problem
from watched import CONFIG, MARKUP, UNBUILT, calling, ingesting, loaded, serve, wait_for

PLAIN = "[filters.f]\ncapacity = 1000\n"


def check_trouble(viewer: Viewer, binary: str) -> None:
    with (
        serve(binary, CONFIG + UNBUILT, in_memory=True) as server,
        viewer.watch(server) as page,
        loaded(server, mistakes=True) as feed,
    ):
        unbuilt = card(page, "unbuilt")
        expect(unbuilt).to_contain_text(MARKUP)
        expect_problem(page, "Unavailable", "unbuilt: it waits for its first build")
        expect_problem(page, "RebuildFailed", "unbuilt: .*onerror")
        failures = r"Last good rebuildneverLast failed rebuild\d.* agoFailed rebuilds([2-9]|\d\d)"
        expect(unbuilt).to_contain_text(re.compile(failures))
        expect_problem(page, "CallsFailing", r"% of calls failed .*NOT_FOUND: \d+")
        feed.report("seen", false_absents=1)
        feed.report("known-passwords", false_maybes=30)
        expect(card(page, "seen").locator(".badge")).to_have_text(["False “absent”"])
        expect_problem(page, "ReportedOverTarget", "known-passwords: callers report 100%")
        assert page.locator("main img, #problems img, body script").count() == 0
        viewer.shoot(page, "trouble")
        page.set_viewport_size(PHONE)
        viewer.shoot(page, "trouble-phone")
        page.get_by_role("searchbox").fill(MARKUP)
        expect(page.locator(".empty")).to_contain_text(MARKUP)
        # Even a mistake in the page's own script could not write markup.
        refusal = "try { document.body.innerHTML = '<b>' } catch (error) { return error.name }"
        unwatched = viewer.browser.new_page()
        unwatched.goto(page.url)
        assert unwatched.evaluate(f"() => {{ {refusal} }}") == "TypeError"
        unwatched.close()


def check_false_absents(viewer: Viewer, binary: str) -> None:
    with (
        serve(binary, PLAIN, in_memory=True) as server,
        viewer.watch(server) as page,
        calling(server) as feed,
    ):
        for cure in [["rebuild", "f", "-", "--force"], ["drop", "f"]]:
            feed.report("f", false_absents=3)
            expect_problem(page, "FalseAbsent", "f: callers have reported 3 false")
            expect(card(page, "f").locator("time")).to_have_text(SINCE)
            assert server.cli(*cure, lines="key\n")
            expect(page.get_by_role("status")).to_have_text("Serving")
            expect(page.locator("body")).not_to_contain_text("false “absent”", ignore_case=True)


def check_config(viewer: Viewer, binary: str) -> None:
    with serve(binary, PLAIN, in_memory=True) as server, viewer.watch(server) as page:
        state, badges = page.get_by_role("status"), card(page, "f").locator(".badge")
        expect(state).to_have_text("Serving")
        server.reload(PLAIN + "colour = 1\n")
        expect_problem(page, "ConfigRejected", "config.toml:3: filters.f.colour is an unknown key")
        expect(state).to_have_text("1 problem")
        expect(page).to_have_title("1 problem · bloomgate")
        server.reload(PLAIN.replace("1000", "2000"))
        expect_problem(page, "Unapplied", "f: .*capacity.*takes a rebuild")
        expect(badges).to_have_text(["Not as declared"])
        server.reload(PLAIN)
        expect(state).to_have_text("Serving")
        expect(badges).to_have_text(["Ready"])

        assert server.cli("create", "large", "--capacity", "48M", "--no-grow")
        expect_problem(page, "MemoryNearBudget", r"reserved 9\d")


def check_disk(viewer: Viewer, binary: str) -> None:
    with serve(binary, PLAIN) as server, viewer.watch(server) as page:
        # The server's own log file stays under the limit, and this filter's files do not.
        assert server.cli("create", "large", "--capacity", "10M")
        keys = "".join(f"{key}\n" for key in range(200_000))
        _, most = resource.getrlimit(resource.RLIMIT_FSIZE)
        resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, (200_000, most))
        assert server.cli("add", "large", "key")
        expect_problem(page, "SnapshotFailing", "File too large")
        assert not server.cli("add", "large", lines=keys)
        expect_problem(page, "LogFailing", "File too large")
        expect(page.get_by_role("status")).to_have_text("Refusing inserts")
        viewer.shoot(page, "disk")
        resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, (most, most))
        assert server.cli("add", "large", "key")
        expect(problem(page, "SnapshotFailing")).to_be_hidden()
        expect_problem(page, "LogFailing", "but the latest succeeded")


def check_long_stop(viewer: Viewer, binary: str) -> None:
    config = PLAIN + 'retention = "120s"\nrotate_every = "2s"\n'
    with tempfile.TemporaryDirectory() as data:
        with serve(binary, config, data=data) as server, calling(server) as feed:
            feed.insert("f", 10, seconds_ago=100)
            expired = time.time() + 23
        wait_for("the keys to expire", lambda: time.time() > expired)
        with serve(binary, config, data=data) as server, viewer.watch(server) as page:
            expect_problem(page, "WindowExpired", "the whole window of a filter such as f")


def check_port(viewer: Viewer, binary: str) -> None:
    with tempfile.TemporaryDirectory() as folder, ExitStack() as connections:
        cert, key = Path(folder, "cert.pem"), Path(folder, "key.pem")
        request = ["openssl", "req", "-x509", "-newkey", "ed25519", "-nodes"]
        request += ["-subj", "/CN=localhost", "-out", str(cert), "-keyout", str(key)]
        subprocess.run(request, check=True, capture_output=True)
        flags = [f"--tls-cert={cert}", f"--tls-key={key}", "--max-connections=20"]
        with serve(binary, "", *flags, in_memory=True) as server, viewer.watch(server) as page:
            host, port = server.address.split(":")
            for _ in range(10):
                with socket.create_connection((host, int(port))) as plain:
                    plain.sendall(b"PRI * HTTP/2.0\r\n\r\n")
                    plain.recv(1)
            expect_problem(page, "HandshakesFailing", "10 connections failed TLS")
            for _ in range(30):
                connections.enter_context(socket.create_connection((host, int(port))))
            expect_problem(page, "Shedding", r"connections: \d+")
            key.write_text("not a key")
            expect_problem(page, "CredentialsRejected", "key.pem cannot be used")


def check_replica(viewer: Viewer, binary: str) -> None:
    broker = Broker()
    with ingesting(binary, broker) as replica, viewer.watch(replica) as page:
        expect_problem(page, "PartitionUnreachable", "1 other partition")
        expect_problem(page, "IngestEventsOld", r"views: .* last 6\d minutes")
        broker.send("views", "not JSON", "nor this")
        expect_problem(page, "IngestStopped", "views: partition 0 has more than 1 unreadable")
        expect_problem(page, "IngestUnreadable", "views: 2 events gave no key")
        expect(card(page, "views").locator(".badge").first).to_have_text("Ingest stopped")
        broker.stop()
        expect_problem(page, "ReplicaStale", "behind, and max_staleness is")
        expect_problem(page, "KafkaWritesFailing", r"did not confirm \d+ record")
        expect(page.get_by_role("status")).to_have_text("Not ready")
        viewer.shoot(page, "replica")


CHECKS = [
    check_trouble,
    check_false_absents,
    check_config,
    check_disk,
    check_long_stop,
    check_port,
    check_replica,
]
