"""Watches the status page in headless Chromium, in each of its states.

Usage: status_page.py BINARY CHROMIUM FOLDER_FOR_SCREENSHOTS
"""

import json
import re
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from playwright.sync_api import expect, sync_playwright
from watched import CONFIG, MARKUP, PATIENCE_SECONDS, UNBUILT, Server, get, loaded, serve

# They keep Chromium from calling its makers.
QUIET = ["--disable-quic", "--disable-background-networking", "--disable-component-update"]
DESKTOP = {"width": 1200, "height": 600}
PHONE = {"width": 360, "height": 700}


class Viewer:
    def __init__(self, browser: Any, folder: Path) -> None:
        self.browser, self.folder = browser, folder

    @contextmanager
    def watch(self, server: Server) -> Iterator[Any]:
        """Opens the page. It may have no error, open no dialog and ask no other host."""
        page, origin = self.browser.new_page(viewport=DESKTOP), f"http://{server.admin}/"
        faults: list[str] = []
        requests: list[str] = []
        page.on("pageerror", lambda error: faults.append(str(error)))
        page.on("dialog", lambda dialog: faults.append(dialog.message))
        page.on("console", lambda message: faults.append(message.text))
        page.on("request", lambda request: requests.append(request.url))
        try:
            page.goto(origin)
            yield page
        finally:
            page.close()
            assert not faults, faults
        assert all(url.startswith(origin) for url in requests), requests

    def shoot(self, page: Any, name: str, *, whole: bool = True) -> None:
        assert page.evaluate("document.documentElement.scrollWidth <= innerWidth"), name
        page.screenshot(path=self.folder / f"{name}.png", full_page=whole)
        print(f"{name}: as expected", flush=True)


def card(page: Any, name: str) -> Any:
    return page.locator(f'[data-filter="{name}"]')


def check_load(viewer: Viewer, server: Server) -> None:
    with viewer.watch(server) as page:
        seen, crawled = card(page, "seen"), card(page, "crawled-urls")
        checked = page.locator(".tile", has_text="Keys checked").locator("b")
        expect(checked).to_have_text("0")
        expect(seen).to_contain_text(re.compile("now0 keys.*no reports"))
        expect(crawled.locator(".badge")).to_have_text(["Ready"])
        expect(card(page, "known-passwords")).to_contain_text(re.compile(r"Next rebuildin \dh"))

        with loaded(server):
            expect(checked).to_have_text(re.compile("^[1-9]"))
            expect(seen).to_contain_text(re.compile(r"Checked/s[1-9].*Next rotationin \d"))
            expect(seen.locator(".generations .fill").nth(23)).to_be_visible()
            expect(seen.locator("[data-rate]")).to_have_text([re.compile(r"^0\.\d+%$")] * 3)
            expect(crawled.locator(".badge")).to_have_text(["Over target", "Past capacity"])
            expect(page.locator(".card h3").first).to_have_text("crawled-urls")
            expect(card(page, "known-passwords")).to_contain_text("Sampled< ")
            # Twenty readings, so that the trends have something to show.
            trend = seen.locator(".trend")
            expect(trend).to_have_attribute("points", re.compile(r"(\S+ ){20}"))
            viewer.shoot(page, "light")
            light = page.evaluate("getComputedStyle(document.body).backgroundColor")
            page.emulate_media(color_scheme="dark")
            expect(page.locator("body")).not_to_have_css("background-color", light)
            viewer.shoot(page, "dark")
            page.set_viewport_size(PHONE)
            viewer.shoot(page, "phone")
        expect(checked).to_have_text("0")


def check_trouble(viewer: Viewer, server: Server) -> None:
    with viewer.watch(server) as page, loaded(server, mistakes=True) as feed:
        expect(card(page, "unbuilt")).to_contain_text(MARKUP)
        feed.report("seen", false_absents=1)
        expect(card(page, "seen").locator(".badge")).to_have_text(["False “absent”"])
        assert page.locator("main img, main script").count() == 0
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


def check_states(viewer: Viewer, server: Server) -> None:
    with viewer.watch(server) as page:
        state = page.get_by_role("status")
        expect(page.locator(".empty")).to_contain_text("No filters yet")
        viewer.shoot(page, "empty")

        server.process.send_signal(signal.SIGSTOP)
        expect(state).to_have_text("Disconnected")
        viewer.shoot(page, "disconnected")
        server.process.send_signal(signal.SIGCONT)
        expect(state).to_have_text("Serving")

        # No real recovery here is slow enough to watch.
        status = json.loads(get(f"http://{server.admin}/status.json"))
        status["server"].update(not_ready="the server is starting", budget_bytes=None)
        page.route("**/status.json*", lambda route: route.fulfill(json=status))
        expect(state).to_have_text("Not ready")
        expect(page.locator("main")).to_be_hidden()
        viewer.shoot(page, "starting")


def check_many(viewer: Viewer, server: Server) -> None:
    with viewer.watch(server) as page:
        expect(page.locator(".card")).to_have_count(50)
        expect(page.locator(".empty")).to_contain_text("9,950 more")
        viewer.shoot(page, "many", whole=False)
        page.get_by_role("searchbox").fill("Tenant:9999")
        expect(page.locator(".card h3")).to_have_text(["tenant:9999"])


def main(binary: str, chromium: str, folder: Path) -> None:
    expect.set_options(timeout=PATIENCE_SECONDS * 1000)
    many = "".join(f'[filters."tenant:{n}"]\ncapacity = 1000\n' for n in range(10_000))
    with sync_playwright() as playwright:
        viewer = Viewer(playwright.chromium.launch(executable_path=chromium, args=QUIET), folder)
        for check, config in [
            (check_load, CONFIG),
            (check_trouble, CONFIG + UNBUILT),
            (check_states, ""),
            (check_many, many),
        ]:
            with serve(binary, config, in_memory=True) as server:
                check(viewer, server)


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2], Path(sys.argv[3]))
