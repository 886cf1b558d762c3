"""MovieTweetings' views among made-up impressions, and the test that a filter has only views."""

import json
import random
import signal
import sys
import tempfile
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

from container import run
from import_formats import PAIRS, Rating, read_ratings
from local_server import local_server

IMPRESSIONS = PAIRS // 4
# At this rate a wrong key cannot pass as a false positive. The capacity exceeds a rebuild's
# headroom, so all filters have one size, and with one seed the same keys set the same bits.
SPEC = {"capacity": 2 * PAIRS, "fpr": 1e-11, "seed": 7}
# Each needs quotes or an escape in some program's text. None has white space at an end.
AWKWARD_IDS = [
    "0012",
    "a,b",
    "a, b",
    'say "when" twice',
    "it's",
    "both ' and \" inside",
    "back\\slash",
    "not\\na\\tcontrol",
    "ends\\",
    "[square]",
    "half]",
    "{curly}",
    "(round)",
    "key: value=1",
    "two  spaces",
    "Amélie",
    "千と千尋 🎬",
]


class Event(NamedTuple):
    user: int
    movie: str  # with its leading zeros
    kind: str  # "view" or "impression"
    at: datetime


def mix(ratings: list[Rating]) -> list[Event]:
    """Some views are followed by an impression of a movie that the user never viewed."""
    chance = random.Random(1)
    taken = {(rating.user, rating.movie) for rating in ratings}
    events = []
    for number, (user, movie, _, at) in enumerate(ratings):
        events.append(Event(user, movie, "view", at))
        if number % (PAIRS // IMPRESSIONS) == 0:
            while (user, movie) in taken:
                movie = chance.choice(ratings).movie
            taken.add((user, movie))
            events.append(Event(user, movie, "impression", at))
    return events


class Client:
    def __init__(self, binary: str, address: str) -> None:
        self.command = [binary, "--server", address]

    def call(self, *args: str | Path) -> dict[str, Any]:
        return dict(json.loads(run(*self.command, "--json", *args)))

    def create(self, name: str) -> None:
        self.call("create", name, *(f"--{key}={value}" for key, value in SPEC.items()))


class Check:
    """A server with the filter `reference`, which is a plain import of ratings.dat."""

    def __init__(self, binary: str, ratings: Path, address: str, folder: Path) -> None:
        self.binary, self.folder = binary, folder
        self.client = Client(binary, address)
        self.events = mix(read_ratings(ratings))
        self.passed = self.failed = 0

        self._views = {f"{e.user}\t{e.movie}" for e in self.events if e.kind == "view"}
        self._pairs = folder / "pairs.tsv"
        self._pairs.write_text("".join(f"{e.user}\t{e.movie}\n" for e in self.events))
        assert (len(self._views), len(self.events)) == (PAIRS, PAIRS + IMPRESSIONS)

        self.client.create("reference")
        self.client.call("import", "reference", ratings, "--delimiter=::", *columns("1", "2"))
        self._fill = self.client.call("info", "reference")["fill"]
        self.assert_views("reference")

    @contextmanager
    def case(self, name: str) -> Iterator[None]:
        """Counts and prints the block's outcome, so that one failure does not hide the next."""
        began = time.monotonic()
        try:
            yield
        except Exception:
            self.failed += 1
            print(f"FAILED {name}\n{traceback.format_exc()}", flush=True)
        else:
            self.passed += 1
            print(f"ok     {name} ({time.monotonic() - began:.1f} s)", flush=True)

    def load(self, verb: str, name: str, *args: str | Path, passed_over: int) -> None:
        """Fills a new filter by `import`, `rebuild` or `ingest`, which must give it the views."""
        self.client.create(name)
        summary = self.client.call(verb, name, *args)
        self.assert_views(name)
        assert (summary["inserted"], summary["passed_over"]) == (PAIRS, passed_over), summary

    def assert_views(self, name: str, client: Client | None = None) -> None:
        client = client or self.client
        lookup = ["check", name, f"--from={self._pairs}", *columns("1", "2"), "--only=maybe"]
        found = set(run(*client.command, *lookup).splitlines())
        lost, extra = self._views - found, found - self._views
        assert not lost and not extra, f"{name} lacks {len(lost)} views, has {len(extra)} others"
        # A key that is neither a view nor an impression would have set more bits.
        fill = client.call("info", name)["fill"]
        assert fill == self._fill, f"{name} has a fill of {fill}, not {self._fill}"

    def load_awkward(self, name: str, *args: str | Path) -> None:
        """The source must have each awkward id as an item in the scope of each."""
        self.client.create(name)
        summary = self.client.call("import", name, *args)
        assert summary["inserted"] == len(AWKWARD_IDS) ** 2, summary
        for scope in AWKWARD_IDS:
            lookup = ["check", name, f"--scope={scope}", "--only=maybe", *AWKWARD_IDS]
            found = run(*self.client.command, *lookup).splitlines()
            assert found == AWKWARD_IDS, f"{scope!r} lacks {set(AWKWARD_IDS) - set(found)}"


def columns(scope: str, item: str) -> list[str]:
    return [f"--scope-column={scope}", f"--item-column={item}"]


def run_cases(cases: Callable[[Check], None]) -> None:
    """The whole of a program whose arguments are BINARY RATINGS."""
    binary, ratings = sys.argv[1:]
    # An exit, unlike the default for this signal, ends the servers too.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
    with local_server(binary, "--in-memory") as address, tempfile.TemporaryDirectory() as folder:
        check = Check(binary, Path(ratings), address, Path(folder))
        cases(check)
    print(f"{check.passed} passed, {check.failed} failed")
    sys.exit(0 if check.passed and not check.failed else 1)
