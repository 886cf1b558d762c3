"""The client for asyncio."""

from collections.abc import Callable, Coroutine, Iterable
from types import EllipsisType
from typing import TYPE_CHECKING, Any, Concatenate, ParamSpec, TypeVar, overload

from . import _calls, _native, results
from ._connection import BaseClient, BaseRebuild, as_method, spoiling
from ._event_loop import result_of
from ._types import Column, Duration, Item, Items, Mask, Times
from .screened import Screened

_P = ParamSpec("_P")
_T = TypeVar("_T")
_U = TypeVar("_U")


def _awaited(
    make: Callable[Concatenate[BaseClient, _P], _native.Call[_T]],
) -> Callable[Concatenate[BaseClient, _P], Coroutine[Any, Any, _T]]:
    async def method(self: BaseClient, /, *arguments: _P.args, **options: _P.kwargs) -> _T:
        return await result_of(self._connection, make(self, *arguments, **options))

    return as_method(method, make, "AsyncClient")


def _awaited_then(
    make: Callable[Concatenate[BaseClient, _P], _native.Call[_T]],
    finish: Callable[[BaseClient, _T], _U],
) -> Callable[Concatenate[BaseClient, _P], Coroutine[Any, Any, _U]]:
    async def method(self: BaseClient, /, *arguments: _P.args, **options: _P.kwargs) -> _U:
        return finish(self, await result_of(self._connection, make(self, *arguments, **options)))

    return as_method(method, make, "AsyncClient")


class AsyncRebuild(BaseRebuild):
    """As `Rebuild`, for `AsyncClient`."""

    @spoiling
    def send(
        self, items: Items, *, scopes: Items | EllipsisType = ..., times: Times | None = None
    ) -> Coroutine[Any, Any, None]:
        """Sends some of the source's rows. After any exception, the rebuild cannot be committed."""
        # It begins before it is awaited, so a task that is cancelled unstarted counts as failed.
        return result_of(self._connection, self._native.send(items, scopes, times))

    async def commit(self) -> results.Rebuilt:
        """Says that the source has ended. The server checks it, and swaps the new bits in."""
        return await result_of(self._connection, self._native.commit())

    async def close(self) -> None:
        """Abandons the rebuild, unless it has been committed."""
        await result_of(self._connection, self._native.close())

    async def __aenter__(self) -> "AsyncRebuild":
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self.close()


class AsyncClient(BaseClient):
    """As `Client`, with coroutines. It may be made outside an event loop, and used from several.

    Cancelling a task ends its call. An insert that is cancelled may still take effect.
    """

    # The type of the answers follows that of the items, which only overloads can say.
    if TYPE_CHECKING:

        @overload
        async def contains(
            self, filter: str, items: Column, *, scope: Item = "", after: str | None = None
        ) -> Mask: ...
        @overload
        async def contains(
            self, filter: str, items: Iterable[Item], *, scope: Item = "", after: str | None = None
        ) -> list[bool]: ...
        async def contains(self, *arguments: Any, **options: Any) -> Any: ...

        @overload
        async def contains_any(
            self,
            filters: Iterable[str],
            items: Column,
            *,
            scope: Item = "",
            after: str | None = None,
        ) -> Mask: ...
        @overload
        async def contains_any(
            self,
            filters: Iterable[str],
            items: Iterable[Item],
            *,
            scope: Item = "",
            after: str | None = None,
        ) -> list[bool]: ...
        async def contains_any(self, *arguments: Any, **options: Any) -> Any: ...

        @overload
        async def screen(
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
        async def screen(
            self,
            filter: str,
            items: Iterable[Item],
            *,
            scope: Item = "",
            timeout: Duration = 0.1,
            max_fallthrough: int | None = None,
            after: str | None = None,
        ) -> Screened[list[bool]]: ...
        async def screen(self, *arguments: Any, **options: Any) -> Any: ...

    else:
        contains = _awaited(_calls.contains)
        contains_any = _awaited(_calls.contains_any)
        screen = _awaited_then(_calls.screen, BaseClient._logged)

    contains_each = _awaited(_calls.contains_each)
    contains_rows = _awaited(_calls.contains_rows)
    explain = _awaited(_calls.explain)
    insert = _awaited(_calls.insert)
    insert_new = _awaited(_calls.insert_new)
    insert_many = _awaited(_calls.insert_many)
    insert_rows = _awaited(_calls.insert_rows)
    remove = _awaited(_calls.remove)
    remove_rows = _awaited(_calls.remove_rows)
    forget = _awaited(_calls.forget)
    report_outcomes = _awaited(_calls.report_outcomes)
    create = _awaited(_calls.create)
    info = _awaited(_calls.info)
    list_filters = _awaited(_calls.list_filters)
    update = _awaited(_calls.update)
    clear = _awaited(_calls.clear)
    drop = _awaited(_calls.drop)
    merge = _awaited(_calls.merge)
    snapshot = _awaited(_calls.snapshot)
    export = _awaited(_calls.export)
    restore = _awaited(_calls.restore)
    cancel_rebuild = _awaited(_calls.cancel_rebuild)
    begin_rebuild = _awaited_then(_calls.begin_rebuild, AsyncRebuild)

    async def close(self) -> None:
        """Closes the connections, once the calls that are under way have ended."""
        self._connection.close()

    async def __aenter__(self) -> "AsyncClient":
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self.close()
