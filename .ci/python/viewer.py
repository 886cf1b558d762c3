"""A person who looks at the status page, in headless Chromium."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from playwright.sync_api import expect
from watched import PATIENCE_SECONDS, Server

# They keep Chromium from calling its makers.
QUIET = ["--disable-quic", "--disable-background-networking", "--disable-component-update"]
DESKTOP = {"width": 1200, "height": 600}
PHONE = {"width": 360, "height": 700}
SINCE = re.compile(r"^since \d\d:\d\d:\d\d \(\d+[smh]")


class Viewer:
    def __init__(self, browser: Any, folder: Path) -> None:
        self.browser, self.folder = browser, folder

    @contextmanager
    def watch(self, server: Server) -> Iterator[Any]:
        """Opens the page. It may have no error, open no dialog and ask no other host."""
        page, origin = self.browser.new_page(viewport=DESKTOP), f"http://{server.admin}/"
        page.set_default_timeout(PATIENCE_SECONDS * 1000)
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


def card(page: Any, name: str) -> Any:
    return page.locator(f'[data-filter="{name}"]')


def problem(page: Any, kind: str) -> Any:
    """The first line of this kind at the top of the page."""
    return page.locator(f'#problems [data-problem="{kind}"]').first


def expect_problem(page: Any, kind: str, reason: str) -> None:
    """Waits for a problem with its reason and its time, and for a badge that is not green."""
    expect(problem(page, kind)).to_contain_text(re.compile(reason))
    expect(problem(page, kind).locator("time")).to_have_text(SINCE)
    expect(page.get_by_role("status")).to_have_class(re.compile("warning|critical"))
