"""The arguments and docs of each call. `Client` waits for it, and `AsyncClient` awaits it."""

from collections.abc import Iterable, Mapping
from types import EllipsisType
from typing import Any, Literal, TypeVar

from . import _native, results
from ._connection import BaseClient
from ._native import Call
from ._types import Duration, FilePath, Item, Items, Layout, Mask, Time, Times
from .errors import InvalidArgumentError
from .screened import Screened

_Scope = TypeVar("_Scope", bound=Item)


def contains(
    self: BaseClient, filter: str, items: Items, *, scope: Item = "", after: str | None = None
) -> Call[Any]:
    """Tells, for each item within `scope`, whether it may have been inserted.

    The answers are a list, or a NumPy array if the items are an array or a column. With an
    insert's token as `after`, the call fails unless the server has that insert.
    """
    return _native.contains(filter, items, scope, after or "")


def screen(
    self: BaseClient,
    filter: str,
    items: Items,
    *,
    scope: Item = "",
    timeout: Duration = 0.1,
    max_fallthrough: int | None = None,
    after: str | None = None,
) -> Call[Screened[Any]]:
    """As `contains`, but after any failure of the server, or after `timeout`, all are a "maybe".

    The failure is in the result's `error`, and is logged every ten seconds at most. The result's
    `to_check` then has only the first `max_fallthrough` candidates, to spare the exact store.
    """
    return _native.screen(filter, items, scope, after or "", timeout, max_fallthrough)


def contains_any(
    self: BaseClient,
    filters: Iterable[str],
    items: Items,
    *,
    scope: Item = "",
    after: str | None = None,
) -> Call[Any]:
    """As `contains`, but an item is a "maybe" if any of the filters may have it."""
    return _native.contains_any(filters, items, scope, after or "")


def contains_each(
    self: BaseClient,
    filters: Iterable[str],
    items: Items,
    *,
    scope: Item = "",
    after: str | None = None,
) -> Call[list[list[bool]]]:
    """Looks in several filters in one call, and returns a list of answers for each."""
    return _native.contains_each(filters, items, scope, after or "")


def contains_rows(
    self: BaseClient, filter: str, items: Items, *, scopes: Items, after: str | None = None
) -> Call[Mask]:
    """Looks up each item within the scope of its row, and returns a NumPy array of bools."""
    return _native.contains_rows(filter, items, scopes, after or "")


def explain(
    self: BaseClient, filter: str, item: Item, *, scope: Item = ""
) -> Call[results.Explanation]:
    """Tells why one item answers as it does."""
    return _native.explain(filter, item, scope)


def insert(
    self: BaseClient, filter: str, items: Items, *, scope: Item = "", event_time: Time | None = None
) -> Call[results.InsertReply]:
    """Adds each item within `scope`, or renews it. Its retention counts from `event_time`, or now.

    After an error some may have been added. It is always safe to insert them all again.
    """
    return _native.insert(filter, items, scope, event_time)


def insert_new(
    self: BaseClient, filter: str, items: Items, *, scope: Item = "", event_time: Time | None = None
) -> Call[results.NewItems]:
    """Adds items, and tells which are new. At most one of all callers is told that a key is new.

    After an error some may have been added, and no one will be told that those are new.
    """
    return _native.insert_new(filter, items, scope, event_time)


def insert_many(
    self: BaseClient,
    filter: str,
    batches: Mapping[_Scope, Items],
    *,
    event_time: Time | None = None,
) -> Call[list[results.InsertReply]]:
    """Inserts the items of many scopes in few calls, and returns a reply for each scope."""
    if not hasattr(batches, "items"):
        raise TypeError(
            f"batches must map each scope to its items, not be a {type(batches).__name__}"
        )
    return _native.insert_many(filter, list(batches.items()), event_time)


def insert_rows(
    self: BaseClient,
    filter: str,
    items: Items,
    *,
    scopes: Items | EllipsisType = ...,
    times: Times | None = None,
) -> Call[results.RowsInserted]:
    """Adds rows, given as columns of the same length. This is the fast way to load in bulk."""
    return _native.insert_rows(filter, items, scopes, times)


def remove(
    self: BaseClient, filter: str, items: Items, *, scope: Item = "", cut_off: Time | None = None
) -> Call[results.Removed]:
    """Makes each item answer "absent" until it is inserted again. No other key is touched.

    Later inserts of events from up to `cut_off`, or up to now, are skipped.
    """
    return _native.remove(filter, items, scope, cut_off)


def remove_rows(
    self: BaseClient, filter: str, items: Items, *, scopes: Items, cut_off: Time | None = None
) -> Call[results.Removed]:
    """As `remove`, with a scope for each item."""
    return _native.remove_rows(filter, items, scopes, cut_off)


def forget(
    self: BaseClient, filter: str, scopes: Items, *, cut_off: Time | None = None
) -> Call[results.Removed]:
    """Removes all the keys of each scope, and tells when their bits will be gone."""
    return _native.forget(filter, scopes, cut_off)


def report_outcomes(
    self: BaseClient,
    filter: str,
    *,
    true_absents: int = 0,
    false_maybes: int = 0,
    false_absents: int = 0,
) -> Call[None]:
    """Tells the server what the exact store made of its answers, for the rate that it shows.

    Leave out screenings that had an error.
    """
    return _native.report_outcomes(filter, (true_absents, false_maybes, false_absents))


def create(
    self: BaseClient,
    name: str,
    capacity: int,
    *,
    false_positive_rate: float = 0.01,
    retention: Duration | None = None,
    rotate_every: Duration | None = None,
    no_grow: bool = False,
    shards: int | None = None,
    seed: int | None = None,
    layout: Layout | None = None,
) -> Call[results.Created]:
    """Creates a filter, unless one with this name and these settings is already there.

    Args:
        capacity: Distinct keys, in all or per retention.
        false_positive_rate: The share of absent keys that may answer "maybe".
        retention: How long a key answers "maybe". `None` is for ever.
        rotate_every: How long a key may linger past that. `None` is a quarter of the retention.
        no_grow: Past capacity, let the rate rise in place of the memory.
        shards: Shards per segment. It never affects an answer.
        seed: The seed of the hashes, which filters must share to be merged. `None` is random.
        layout: How the generations are kept. `None` chooses by their number.
    """
    settings: dict[str, object] = {
        "capacity": capacity,
        "false_positive_rate": false_positive_rate,
        "retention": retention,
        "rotate_every": rotate_every,
        "no_grow": no_grow,
        "shards": shards,
        "seed": seed,
        "layout": layout,
    }
    return _native.create(name, settings)


def info(self: BaseClient, name: str) -> Call[results.FilterInfo]:
    """Describes a filter."""
    return _native.info(name)


def list_filters(self: BaseClient) -> Call[list[results.FilterInfo]]:
    """Describes all filters, in the order of their names."""
    return _native.list_filters()


def update(
    self: BaseClient,
    name: str,
    *,
    retention: Duration | None = None,
    no_grow: bool | None = None,
    shards: int | None = None,
) -> Call[results.FilterInfo]:
    """Changes the given settings in place. A longer retention takes a rebuild."""
    return _native.update(name, retention, no_grow, shards)


def clear(self: BaseClient, name: str) -> Call[results.FilterInfo]:
    """Empties a filter."""
    return _native.clear(name)


def drop(self: BaseClient, name: str) -> Call[None]:
    """Deletes a filter."""
    return _native.drop_filter(name)


def merge(
    self: BaseClient,
    destination: str,
    sources: Iterable[str],
    *,
    op: Literal["union", "intersection"] = "union",
) -> Call[results.FilterInfo]:
    """Makes `destination` the union or the intersection of itself and `sources`."""
    if op not in ("union", "intersection"):
        raise InvalidArgumentError(f"op is {op!r}; it must be 'union' or 'intersection'")
    return _native.merge(destination, sources, op == "intersection")


def snapshot(self: BaseClient) -> Call[results.SnapshotReport]:
    """Has the server snapshot every filter that has changed, which shortens its next start."""
    return _native.snapshot()


def export(self: BaseClient, name: str, path: FilePath) -> Call[int]:
    """Writes a filter to a file, which takes its name only when whole, and returns its length."""
    return _native.export(name, path)


def restore(
    self: BaseClient, name: str, path: FilePath, *, replace: bool = False
) -> Call[results.FilterInfo]:
    """Makes a filter from an export. A file that is cut or damaged changes nothing."""
    return _native.restore(name, path, replace)


def begin_rebuild(
    self: BaseClient,
    name: str,
    *,
    source_lag: Duration = 0,
    force: bool = False,
    headroom: float | None = None,
    capacity: int | None = None,
    false_positive_rate: float | None = None,
    retention: Duration | None = None,
    rotate_every: Duration | None = None,
    layout: Layout | None = None,
    drop_removals: bool = False,
    drop_layers: bool = False,
) -> Call[_native.Rebuild]:
    """Begins to build new bits beside a filter's old ones. Read the source only after this.

    The settings from `capacity` to `layout` are as for `create`, and stay unless they are given.

    Args:
        source_lag: How far the source trails live traffic. Inserts from within that time are
            taken from the server's log.
        force: Accept a source that is empty, or very unlike the live filter.
        headroom: Room for more keys than the filter holds now, as a fraction. `None` is 0.2.
        drop_removals: Obey the filter's removals once more, and then free their memory.
        drop_layers: Leave out the keys that were imported from Redis.
    """
    settings: dict[str, object] = {
        "source_lag": source_lag,
        "force": force,
        "headroom": headroom,
        "capacity": capacity,
        "false_positive_rate": false_positive_rate,
        "retention": retention,
        "rotate_every": rotate_every,
        "layout": layout,
        "drop_removals": drop_removals,
        "drop_layers": drop_layers,
    }
    return _native.begin_rebuild(name, settings)


def cancel_rebuild(self: BaseClient, name: str) -> Call[bool]:
    """Ends a filter's rebuild, whoever began it. Returns whether there was one."""
    return _native.cancel_rebuild(name)
