"""The blocking client."""

from collections.abc import Callable, Iterable
from types import EllipsisType
from typing import TYPE_CHECKING, Any, Concatenate, ParamSpec, TypeVar, overload

from . import _calls, _native, results
from ._connection import BaseClient, BaseRebuild, as_method, spoiling
from ._types import Column, Duration, Item, Items, Mask, Times
from .screened import Screened

_P = ParamSpec("_P")
_T = TypeVar("_T")
_U = TypeVar("_U")


def _blocking(
    make: Callable[Concatenate[BaseClient, _P], _native.Call[_T]],
) -> Callable[Concatenate[BaseClient, _P], _T]:
    def method(self: BaseClient, /, *arguments: _P.args, **options: _P.kwargs) -> _T:
        return self._connection.wait(make(self, *arguments, **options))

    return as_method(method, make, "Client")


def _blocking_then(
    make: Callable[Concatenate[BaseClient, _P], _native.Call[_T]],
    finish: Callable[[BaseClient, _T], _U],
) -> Callable[Concatenate[BaseClient, _P], _U]:
    def method(self: BaseClient, /, *arguments: _P.args, **options: _P.kwargs) -> _U:
        return finish(self, self._connection.wait(make(self, *arguments, **options)))

    return as_method(method, make, "Client")


class Rebuild(BaseRebuild):
    """A rebuild under way. Leaving its `with` block before `commit` leaves the filter as it was."""

    @spoiling
    def send(
        self, items: Items, *, scopes: Items | EllipsisType = ..., times: Times | None = None
    ) -> None:
        """Sends some of the source's rows. After any exception, the rebuild cannot be committed."""
        self._connection.wait(self._native.send(items, scopes, times))

    def commit(self) -> results.Rebuilt:
        """Says that the source has ended. The server checks it, and swaps the new bits in."""
        return self._connection.wait(self._native.commit())

    def close(self) -> None:
        """Abandons the rebuild, unless it has been committed."""
        self._connection.wait(self._native.close())

    def __enter__(self) -> "Rebuild":
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


class Client(BaseClient):
    """Connections to a server or a cluster. Make one, and share it between threads.

    A call releases the GIL while it waits, and Ctrl-C ends it. After `fork`, the child makes
    connections of its own. Durations are a `timedelta` or seconds, and times are a `datetime` with
    a time zone or Unix seconds.
    """

    # The type of the answers follows that of the items, which only overloads can say.
    if TYPE_CHECKING:

        @overload
        def contains(
            self, filter: str, items: Column, *, scope: Item = "", after: str | None = None
        ) -> Mask: ...
        @overload
        def contains(
            self, filter: str, items: Iterable[Item], *, scope: Item = "", after: str | None = None
        ) -> list[bool]: ...
        def contains(self, *arguments: Any, **options: Any) -> Any: ...

        @overload
        def contains_any(
            self,
            filters: Iterable[str],
            items: Column,
            *,
            scope: Item = "",
            after: str | None = None,
        ) -> Mask: ...
        @overload
        def contains_any(
            self,
            filters: Iterable[str],
            items: Iterable[Item],
            *,
            scope: Item = "",
            after: str | None = None,
        ) -> list[bool]: ...
        def contains_any(self, *arguments: Any, **options: Any) -> Any: ...

        @overload
        def screen(
            self,
            filter: str,
            items: Column,
            *,
            scope: Item = "",
            timeout: Duration = 0.1,
            max_fallthrough: int | None = None,
            after: str | None = None,
        ) -> Screened[Mask]: ...
        @overload
        def screen(
            self,
            filter: str,
            items: Iterable[Item],
            *,
            scope: Item = "",
            timeout: Duration = 0.1,
            max_fallthrough: int | None = None,
            after: str | None = None,
        ) -> Screened[list[bool]]: ...
        def screen(self, *arguments: Any, **options: Any) -> Any: ...

    else:
        contains = _blocking(_calls.contains)
        contains_any = _blocking(_calls.contains_any)
        screen = _blocking_then(_calls.screen, BaseClient._logged)

    contains_each = _blocking(_calls.contains_each)
    contains_rows = _blocking(_calls.contains_rows)
    explain = _blocking(_calls.explain)
    insert = _blocking(_calls.insert)
    insert_new = _blocking(_calls.insert_new)
    insert_many = _blocking(_calls.insert_many)
    insert_rows = _blocking(_calls.insert_rows)
    remove = _blocking(_calls.remove)
    remove_rows = _blocking(_calls.remove_rows)
    forget = _blocking(_calls.forget)
    report_outcomes = _blocking(_calls.report_outcomes)
    create = _blocking(_calls.create)
    info = _blocking(_calls.info)
    list_filters = _blocking(_calls.list_filters)
    update = _blocking(_calls.update)
    clear = _blocking(_calls.clear)
    drop = _blocking(_calls.drop)
    merge = _blocking(_calls.merge)
    snapshot = _blocking(_calls.snapshot)
    export = _blocking(_calls.export)
    restore = _blocking(_calls.restore)
    cancel_rebuild = _blocking(_calls.cancel_rebuild)
    begin_rebuild = _blocking_then(_calls.begin_rebuild, Rebuild)

    def close(self) -> None:
        """Closes the connections, once the calls that are under way have ended."""
        self._connection.close()

    def __enter__(self) -> "Client":
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
