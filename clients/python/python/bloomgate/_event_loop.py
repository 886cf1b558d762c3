"""Awaiting native calls, which run on another thread and wake the event loop through a socket."""

import asyncio
import os
from typing import TypeVar
from weakref import WeakKeyDictionary

from . import _native

_T = TypeVar("_T")


class _Waiters:
    """The calls that the tasks of one event loop are waiting for."""

    def __init__(self, loop: asyncio.AbstractEventLoop) -> None:
        self.inbox = _native.Inbox()
        self.futures: dict[int, asyncio.Future[None]] = {}
        # An id is never used twice, since a cancelled call's may still come to the inbox.
        self.last_id = 0
        loop.add_reader(self.inbox.fileno(), self.wake)

    def wake(self) -> None:
        for ended in self.inbox.take():
            future = self.futures.get(ended)
            if future is not None and not future.done():
                future.set_result(None)


_waiters: WeakKeyDictionary[asyncio.AbstractEventLoop, _Waiters] = WeakKeyDictionary()
# A child that shared its parent's socket would take some of the parent's wake-ups.
os.register_at_fork(after_in_child=_waiters.clear)


async def result_of(call: _native.Call[_T]) -> _T:
    loop = asyncio.get_running_loop()
    waiters = _waiters.get(loop)
    if waiters is None:
        waiters = _waiters[loop] = _Waiters(loop)
    own_id = waiters.last_id = waiters.last_id + 1
    future = waiters.futures[own_id] = loop.create_future()
    try:
        call.start(waiters.inbox, own_id)
        await future
    except BaseException:
        call.cancel()
        raise
    finally:
        del waiters.futures[own_id]
    return call.result()
