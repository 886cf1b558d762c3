"""Follows the README and each guide with the installed package, and checks what they leave.

Usage: guides.py RATINGS [PAGE...], with `bloomgate` on the PATH.
"""

import json
import os
import random
import secrets
import sys
import time
from collections import defaultdict
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import bloomgate
import pandas
from container import CHECKOUT, run, wait_for
from local_postgres import local_postgres
from page_runner import Reader, new_reader

DAY_SECONDS = 86_400
CANDIDATES = 120


def read_views(ratings: Path) -> Any:
    """MovieTweetings' views in their order, moved into the last 29 days."""
    names, types = ["user", "item", "stars", "at"], {"item": str}
    views = pandas.read_csv(ratings, sep="::", engine="python", names=names, dtype=types)
    age = (views["at"].max() - views["at"]) / (views["at"].max() - views["at"].min())
    views["viewed_at"] = (time.time() - 60 - age * 29 * DAY_SECONDS).astype(int)
    return views.sort_values("viewed_at")[["user", "item", "viewed_at"]]


class ExactStore:
    def __init__(self, views: Any) -> None:
        self.views, self.lookups = views, 0
        self.seen: dict[int, set[str]] = defaultdict(set)
        for user, item in zip(views["user"], views["item"], strict=True):
            self.add(user, item)

    def add(self, user: int, item: str) -> None:
        self.seen[user].add(item)

    def recent_views(self) -> Any:
        return self.views.tail(1000)

    def find(self, user: int, items: list[str]) -> set[str]:
        self.lookups += len(items)
        return self.seen[user].intersection(items)


def readme(reader: Reader, views: Any) -> None:
    reader.serve("bloomgate serve --resp-listen 127.0.0.1:6380 --resp-scopes seen:=seen")
    reader.read("README.md")
    assert reader.names["screened"].maybe_present == [False, True]


def feed(reader: Reader, views: Any) -> None:
    earlier, live = views[:-5000], views[-5000:]
    earlier.to_csv("views.csv", index=False)
    store = reader.names["store"] = ExactStore(earlier)
    reader.read("docs/guides/feed.md")
    for user, item in zip(live["user"], live["item"], strict=True):
        reader.names["record_view"](user, item)
    found = reader.names["client"].contains_rows("seen", views["item"], scopes=views["user"])
    assert found.sum() == len(views) == 100_000, f"{len(views) - found.sum()} false negatives"

    chance, films = random.Random(1), sorted(set(views["item"]))

    def whole_answers(users: Iterable[int]) -> int:
        """Counts the screenings that return every unseen candidate. None may return a seen one."""
        count = 0
        for user in users:
            seen = store.seen[user]
            candidates = sorted(seen)[:3]
            candidates += chance.sample(films, CANDIDATES - len(candidates))
            unseen = reader.names["unseen"](user, candidates)
            assert seen.isdisjoint(unseen), f"user {user} was offered {seen.intersection(unseen)}"
            count += unseen == [item for item in candidates if item not in seen]
        return count

    users = sorted(store.seen)
    whole, lookups = whole_answers(users), store.lookups
    # On a busy machine some screenings miss their 5 ms.
    assert whole > len(users) // 2, whole
    reader.stop()
    assert whole_answers(users[:50]) == 0
    assert store.lookups - lookups == 50 * 20
    print(
        f"    no false negative in {len(views)} views; {whole} of {len(users)} screenings answered,"
        f" and {lookups / len(users):.1f} of {CANDIDATES} candidates went to the store"
    )


def database(reader: Reader, views: Any) -> None:
    rows = views.rename(columns={"user": "user_id", "item": "item_id"})
    rows["viewed_at"] = pandas.to_datetime(rows["viewed_at"], unit="s", utc=True)
    # The lake lacks the newest views, and has other events too.
    in_lake = rows[:-100]
    clicks = in_lake.assign(type="click", item_id="clicked")
    Path("lake/events").mkdir(parents=True)
    pandas.concat([in_lake.assign(type="view"), clicks]).to_parquet("lake/events/0.parquet")

    def found(items: Any) -> int:
        with bloomgate.Client(reader.env["BLOOMGATE_SERVER"]) as client:
            return int(client.contains_rows("seen", items, scopes=rows["user_id"]).sum())

    with local_postgres() as postgres:
        postgres.query("CREATE TABLE views (user_id int, item_id text, viewed_at timestamptz)")
        postgres.insert("views", rows.itertuples(index=False))
        reader.env |= postgres.environment
        reader.replacements |= {"-d feed": "-d postgres", '"feed"': '"postgres"'}
        counts = [
            found(rows["item_id"])
            for it in reader.follow("docs/guides/database.md")
            if "bloomgate rebuild" in it
        ]
        assert (
            counts[0] == 0 and counts[1] == len(rows) and len(in_lake) <= counts[2] < len(rows)
        ), counts
        wait_for("the server's own rebuild", lambda: found(rows["item_id"]) == len(rows))
        assert json.loads(reader.shell("bloomgate info seen --json"))["rebuild"]["next_run"]


def crawl(reader: Reader, views: Any) -> None:
    reader.read("docs/guides/crawl.md")
    assert reader.names["claim"](["https://a.example/", "x", "x"]) == ["x"]


def blocklist(reader: Reader, views: Any) -> None:
    hosts = [f"host-{nth}.example" for nth in range(50_000)]
    Path("blocked.txt").write_text("\n".join([*hosts, "reformed.example"]))
    reader.read("docs/guides/blocklist.md")
    is_blocked, export = reader.names["is_blocked"], Path("blocked.bloom")
    assert all(map(is_blocked, hosts)) and not is_blocked("later.example")
    reader.shell("bloomgate add blocked later.example --local lists")
    reader.shell("bloomgate export blocked blocked.bloom --local lists")
    reader.names["reload"]()
    export.write_bytes(export.read_bytes()[:-1])
    try:
        reader.names["reload"]()
    except bloomgate.BadFileError:
        assert is_blocked("later.example")
    else:
        raise AssertionError("a cut file was loaded")


def erasing(reader: Reader, views: Any) -> None:
    Path("purchases.csv").write_text("user,item,at\nann,hat,2020-01-01\nbob,hat,2020-01-01\n")
    reader.serve("bloomgate serve")
    reader.shell("""
        bloomgate create seen --capacity 1000 --fpr 1e-9 --retention 30d
        bloomgate create purchased --capacity 1000 --fpr 1e-9
        for user in ann bob; do
            bloomgate add seen --scope $user article-1
            bloomgate add purchased --scope $user hat
        done""")
    reader.read("docs/guides/erasing-a-user.md")
    for name, item in (("seen", "article-1"), ("purchased", "hat")):
        backup = bloomgate.Filter.load(f"nightly/{name}.bloom")
        assert ("ann", item) not in backup and ("bob", item) in backup


def redis(reader: Reader, views: Any) -> None:
    """It touches only keys under a random prefix, and deletes them."""
    address, own = os.environ["REDISBLOOM_ADDRESS"], secrets.token_hex(8)
    old = ["redis-cli", "-e", "-u", f"redis://{address}"]
    keys = {f"{own}:emails": "ann@example.com", f"{own}:seen:42": "article-7"}
    reader.replacements |= {
        "old-redis:6379": address,
        "--key emails": f"--key {own}:emails",
        "--prefix seen:": f"--prefix {own}:seen:",
    }
    try:
        for key, item in keys.items():
            run(*old, "BF.ADD", key, item)
        reader.read("docs/moving-from-redis.md")
    finally:
        run(*old, "DEL", *keys)
    reader.console(
        reader.replace("$ redis-cli -p 6380 BF.MEXISTS seen:42 article-7 article-8\n1\n0\n")
    )
    reader.console(reader.replace("$ redis-cli -p 6380 BF.EXISTS emails ann@example.com\n1\n"))


PAGES: list[Callable[[Reader, Any], None]] = [
    readme,
    feed,
    database,
    crawl,
    blocklist,
    erasing,
    redis,
]


def main(ratings: str, *chosen: str) -> None:
    assert not Path(bloomgate.__file__).is_relative_to(CHECKOUT), bloomgate.__file__
    views, pages = read_views(Path(ratings)), {page.__name__: page for page in PAGES}
    for name in chosen or pages:
        with new_reader() as reader:
            pages[name](reader, views)
        print(f"ok: {name}")


if __name__ == "__main__":
    main(*sys.argv[1:])
