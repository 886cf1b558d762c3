"""Watches the status page in headless Chromium, in each of its states.

Usage: status_page.py BINARY CHROMIUM FOLDER_FOR_SCREENSHOTS [CHECK...]
"""

import json
import re
import shlex
import signal
import subprocess
import sys
from pathlib import Path
from typing import Any

import status_problems
from playwright.sync_api import expect, sync_playwright
from viewer import PHONE, QUIET, Viewer, card, expect_problem, problem
from watched import CONFIG, PATIENCE_SECONDS, calling, get, loaded, serve

HOURLY = 'capacity = "100k"\nretention = "4h"\nrotate_every = "1h"\nseed = 1\n'


def check_load(viewer: Viewer, binary: str) -> None:
    with serve(binary, CONFIG, in_memory=True) as server, viewer.watch(server) as page:
        seen, crawled = card(page, "seen"), card(page, "crawled-urls")
        passwords = card(page, "known-passwords")
        checked = page.locator(".tile", has_text="Keys checked").locator("b")
        expect(checked).to_have_text("0")
        expect(seen).to_contain_text(re.compile("now0 keys.*no reports"))
        expect(crawled.locator(".badge")).to_have_text(["Ready"])
        expect(passwords).to_contain_text(re.compile(r"Next rebuildin \dh.*Last good rebuild\d"))
        expect(page.get_by_role("status")).to_have_text("Serving")
        expect(page.locator("#problems")).to_be_hidden()

        with loaded(server):
            expect(checked).to_have_text(re.compile("^[1-9]"))
            expect(seen).to_contain_text(re.compile(r"Checked/s[1-9].*Next rotationin \d"))
            expect(seen.locator(".generations .fill").nth(23)).to_be_visible()
            expect(seen.locator("[data-rate]")).to_have_text([re.compile(r"^0\.\d+%$")] * 3)
            expect(crawled.locator(".badge")).to_have_text(["Over target", "Past capacity"])
            expect_problem(page, "OverTarget", r"crawled-urls: .* 1\.\d+% .* target is 1%")
            expect_problem(page, "NearCapacity", r"crawled-urls: it holds 11\d%")
            expect(page.locator(".card h3").first).to_have_text("crawled-urls")
            expect(passwords).to_contain_text(re.compile(r"of 0\.0000001%.*Sampled< 0\.0"))
            assert not re.search(r"\de-\d", page.locator("body").inner_text())

            # Twenty readings, so that the trends have something to show. This filter has lookups
            # and no inserts, and each line is under its own figure.
            lines = {
                name: passwords.locator("[data-trend]", has_text=name).locator(".trend")
                for name in ["Checked/s", "Inserted/s"]
            }
            expect(lines["Inserted/s"]).to_have_attribute("points", re.compile(r"^(\d+,1 ?){20,}$"))
            expect(lines["Checked/s"]).to_have_attribute("points", re.compile(r",0\b"))
            check_legend(page)
            viewer.shoot(page, "light")
            light = page.evaluate("getComputedStyle(document.body).backgroundColor")
            page.emulate_media(color_scheme="dark")
            expect(page.locator("body")).not_to_have_css("background-color", light)
            check_legend(page)
            viewer.shoot(page, "dark")

            page.set_viewport_size(PHONE)
            seen.get_by_role("button", name="Figures by generation").click()
            rows = seen.locator("tr:has(td)")
            expect(rows.nth(23)).to_be_visible()
            expect(rows.last.locator("td").nth(1)).to_have_text(re.compile(r"^\d+,\d\d\d$"))
            # It stays open while the figures change.
            keys = rows.first.locator("td").nth(1)
            expect(keys).not_to_have_text(keys.inner_text())
            viewer.shoot(page, "phone")
        expect(checked).to_have_text("0")


def check_legend(page: Any) -> None:
    """Each kind of shape on the cards is in the legend, in the same colour."""
    paints = """(shapes) => shapes.map((shape) => {
        const style = getComputedStyle(shape);
        const paint = { I: style.backgroundColor, rect: style.fill, line: style.stroke };
        return [shape.getAttribute("class"), paint[shape.tagName], style.opacity].join();
    })"""
    expect(page.locator("#legend")).to_be_visible()
    drawn = set(page.locator(".card :is(rect, line)").evaluate_all(paints))
    explained = set(page.locator("#legend i").evaluate_all(paints))
    assert len(drawn) >= 5 and drawn <= explained, (drawn, explained)


def check_states(viewer: Viewer, binary: str) -> None:
    with serve(binary, "", in_memory=True) as server, viewer.watch(server) as page:
        expect(page.locator(".empty")).to_contain_text("No filters yet")
        viewer.shoot(page, "empty")
        # The command must reach this server, which is not on the default port.
        command = page.locator(".empty code").inner_text()
        assert command.endswith(f"--server {server.address}"), command
        status = json.loads(get(f"http://{server.admin}/status.json"))
        subprocess.run([binary, *shlex.split(command)[1:]], env={}, check=True)
        expect(card(page, "seen")).to_be_visible()

        # The checks' servers listen on loopback only, and none recovers slowly enough to watch.
        status["server"].update(address="0.0.0.0:7", tls=True)
        page.route("**/status.json*", lambda route: route.fulfill(json=status))
        expect(page.locator(".empty code")).to_contain_text("--server 127.0.0.1:7 --tls")
        status.update(json.loads(get(f"http://{server.admin}/status.json")))
        status["server"].update(not_ready="the replica is not current")
        expect(card(page, "seen").locator(".badge")).to_have_text(["Server not ready"])
        status["server"].update(not_ready="the server is starting", budget_bytes=None)
        expect(page.get_by_role("status")).to_have_text("Not ready")
        expect(page.locator("main")).to_be_hidden()


def check_frozen(viewer: Viewer, binary: str) -> None:
    with serve(binary, CONFIG, in_memory=True) as server, viewer.watch(server) as page:
        state = page.get_by_role("status")
        page.set_viewport_size(PHONE)
        expect(state).to_have_text("Serving")
        page.locator("footer").scroll_into_view_if_needed()
        # The page must not wait for its request for figures to time out. So that this does not
        # depend on the machine's speed, that request is given no time-out at all.
        page.evaluate(
            """() => {
                const plain = fetch;
                fetch = (url, options) => plain(url, url.startsWith("status") ? {} : options);
            }"""
        )
        with page.expect_request("**/status.json*"):
            pass
        server.process.send_signal(signal.SIGSTOP)
        expect(state).to_have_text("Disconnected")
        assert page.evaluate("scrollY") > PHONE["height"]
        expect(page.get_by_text("The server does not answer")).to_be_in_viewport(ratio=1)
        viewer.shoot(page, "disconnected-phone", whole=False)
        server.process.send_signal(signal.SIGCONT)
        expect(state).to_have_text("Serving")


def check_ranking(viewer: Viewer, binary: str) -> None:
    mild = [f"mild-{n}" for n in range(55)]
    config = "".join(f"[filters.{name}]\ncapacity = 4000\nno_grow = true\n" for name in mild)
    config += "[filters.small]\ncapacity = 500\nno_grow = true\n"
    with serve(binary, config, in_memory=True) as server, viewer.watch(server) as page:
        with calling(server) as feed:
            for name in mild:
                feed.insert(name, 4_600)
            feed.insert("small", 1_800)
        names = page.locator(".card h3")
        expect(page.locator("#count")).to_contain_text("56 in trouble")
        expect(names.first).to_have_text("small")
        expect_problem(page, "OverTarget", r"small: it gives \d\d(\.\d)?%")
        page.get_by_role("button", name="55 more like this").first.click()
        expect(page.locator('[data-problem="OverTarget"]')).to_have_count(20)
        viewer.shoot(page, "ranking", whole=False)

        reached = set(names.all_inner_texts())
        page.get_by_role("button", name="Next").last.click()
        expect(page.locator(".pager").first).to_contain_text("51 to 56 of 56")
        expect(page.get_by_role("button", name="Next").first).to_be_disabled()
        assert reached | set(names.all_inner_texts()) == {"small", *mild}
        page.get_by_role("button", name="Previous").first.click()
        expect(names).to_have_count(50)
        problem(page, "OverTarget").get_by_role("button", name="small").click()
        expect(names).to_have_text(["small"])


def check_bursts(viewer: Viewer, binary: str) -> None:
    config = f"[filters.burst]\n{HOURLY}[filters.overfull]\n{HOURLY}"
    with serve(binary, config, in_memory=True) as server, viewer.watch(server) as page:
        with calling(server) as feed:
            feed.insert("burst", 80_000, seconds_ago=7_200)
            feed.insert("overfull", 80_000, seconds_ago=7_200)
            feed.insert("overfull", 70_000)
        burst = card(page, "burst")
        expect(burst).to_contain_text("64% of the 125K")
        expect(burst.locator(".badge")).to_have_text(["Ready"])
        expect(burst.locator(".over")).to_have_count(0)
        expect(card(page, "overfull").locator(".generations .over")).to_have_count(1)
        viewer.shoot(page, "bursts")


def check_rotations(viewer: Viewer, binary: str) -> None:
    """There are too many filters for one refresh to read, so most figures are a while old."""
    spec = 'capacity = 100\nretention = "2s"\nrotate_every = "1s"\n'
    config = "".join(f"[filters.w{n}]\n{spec}" for n in range(12_000))
    with serve(binary, config, in_memory=True) as server, viewer.watch(server) as page:
        rotations = page.locator("dl div", has_text="Next rotation").locator("dd")
        checked = 0
        for _ in range(60):
            with page.expect_response("**/status.json*") as response:
                pass
            status = response.value.json()
            # A filter has no figures until its turn to be read has come.
            for stats in filter(None, (found["stats"] for found in status["filters"])):
                assert stats["next_rotation"] > status["server"]["time"] - 0.1, stats
                checked += 1
            assert all(text.startswith("in ") for text in rotations.all_inner_texts())
            if checked >= 400:
                break
        assert checked >= 400 and rotations.count() > 0


def check_many(viewer: Viewer, binary: str) -> None:
    config = "".join(f'[filters."tenant:{n}"]\ncapacity = 1000\n' for n in range(10_000))
    with serve(binary, config, in_memory=True) as server, viewer.watch(server) as page:
        expect(page.locator(".card")).to_have_count(50)
        expect(page.locator(".pager").first).to_contain_text("1 to 50 of 10,000")
        viewer.shoot(page, "many", whole=False)
        page.get_by_role("searchbox").fill("Tenant:9999")
        expect(page.locator(".card h3")).to_have_text(["tenant:9999"])


def main(binary: str, chromium: str, folder: Path, names: list[str]) -> None:
    expect.set_options(timeout=PATIENCE_SECONDS * 1000)
    own = [check_load, check_states, check_frozen, check_ranking, check_bursts, check_rotations]
    checks = {
        check.__name__.removeprefix("check_"): check
        for check in [*own, check_many, *status_problems.CHECKS]
    }
    with sync_playwright() as playwright:
        viewer = Viewer(playwright.chromium.launch(executable_path=chromium, args=QUIET), folder)
        for name in names or checks:
            checks[name](viewer, binary)
            print(f"{name}: as expected", flush=True)


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2], Path(sys.argv[3]), sys.argv[4:])
