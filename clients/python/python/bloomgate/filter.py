"""The filter as a library, with no server."""

import dataclasses
import os
import threading
from collections.abc import Callable, Iterable
from pathlib import Path
from types import EllipsisType
from typing import Any, overload

from . import _native
from ._types import Column, Duration, FilePath, Item, Items, Layout, Mask, Time, Times
from .results import Spec

# Loading and saving let go of the GIL, so a fork must wait for them, or it could copy a held lock.
_FILE_WORK = threading.RLock()
os.register_at_fork(
    before=_FILE_WORK.acquire, after_in_parent=_FILE_WORK.release, after_in_child=_FILE_WORK.release
)


class Filter(_native.Filter):
    """A filter in this process, which answers as a server's does and shares its export format.

    `item in filter` and `(scope, item) in filter` look up one key. Batches are several times
    faster. It is safe to share between threads, and can be pickled.
    """

    __slots__ = ()

    def __new__(
        cls,
        capacity: int,
        *,
        false_positive_rate: float = 0.01,
        retention: Duration | None = None,
        rotate_every: Duration | None = None,
        no_grow: bool = False,
        seed: int | None = None,
        layout: Layout | None = None,
    ) -> "Filter":
        """Makes an empty filter. The settings are as for `Client.create`."""
        spec = {"capacity": capacity, "false_positive_rate": false_positive_rate, "shards": None}
        window = {"retention": retention, "rotate_every": rotate_every, "layout": layout}
        return super().__new__(cls, {**spec, **window, "no_grow": no_grow, "seed": seed})

    @classmethod
    def load(cls, path: FilePath) -> "Filter":
        """Reads a file from `bloomgate export`, `Client.export` or `save`. It checks it all."""
        with _FILE_WORK:
            return super().__new__(cls, Path(path))

    @classmethod
    def from_bytes(cls, export: bytes) -> "Filter":
        """As `load`, for an export that is in memory."""
        with _FILE_WORK:
            return super().__new__(cls, bytes(export))

    def save(self, path: FilePath) -> None:
        """Writes an export, which a server can restore. The file takes its name only when whole."""
        with _FILE_WORK:
            self._save(path)

    def to_bytes(self) -> bytes:
        """What `save` would write."""
        return self._to_bytes()

    def __reduce__(self) -> tuple[Callable[[bytes], "Filter"], tuple[bytes]]:
        return self.from_bytes, (self.to_bytes(),)

    @overload
    def contains(self, items: Column, *, scope: Item = "") -> Mask: ...
    @overload
    def contains(self, items: Iterable[Item], *, scope: Item = "") -> list[bool]: ...
    def contains(self, items: Items, *, scope: Item = "") -> Any:
        """Tells, for each item within `scope`, whether it may have been added.

        The answers are a list, or a NumPy array if the items are an array or a column.
        """
        return self._contains(items, scope)

    def contains_rows(self, items: Items, *, scopes: Items) -> Mask:
        """Looks up each item within the scope of its row, and returns a NumPy array of bools."""
        return self._contains_rows(items, scopes)

    def add(self, item: Item, *, scope: Item = "") -> None:
        """Adds one item, or renews it."""
        self._add(item, scope)

    def insert(self, items: Items, *, scope: Item = "", event_time: Time | None = None) -> int:
        """Adds each item within `scope`, or renews it, and returns how many it took.

        It skips those whose `event_time` is outside the window, or not after a removal's cut-off.
        """
        return self._insert(items, scope, event_time)

    def insert_rows(
        self, items: Items, *, scopes: Items | EllipsisType = ..., times: Times | None = None
    ) -> int:
        """As `insert`, for rows that are given as columns of the same length."""
        return self._insert_rows(items, scopes, times)

    def remove(self, items: Items, *, scope: Item = "", cut_off: Time | None = None) -> None:
        """Makes each item answer "absent" until it is added again. No other key is touched."""
        self._remove(items, scope, cut_off)

    def forget(self, scopes: Items, *, cut_off: Time | None = None) -> None:
        """Removes all the keys of each scope."""
        self._forget(scopes, cut_off)

    def clear(self) -> None:
        """Removes every key."""
        self._clear()

    @property
    def spec(self) -> Spec:
        """Its settings."""
        parts = self._specs()
        return dataclasses.replace(parts[0], capacity=sum(part.capacity for part in parts))

    @property
    def estimated_keys(self) -> int:
        """About how many keys it holds."""
        return sum(part.estimated_keys for part in self._stats())

    @property
    def estimated_false_positive_rate(self) -> float:
        """The chance that an absent key answers "maybe" now."""
        return max(part.estimated_false_positive_rate for part in self._stats())

    @property
    def memory_bytes(self) -> int:
        """The memory that its bits take."""
        return sum(part.memory_bytes for part in self._stats())

    def __repr__(self) -> str:
        return f"<bloomgate.Filter of {self.spec}>"
