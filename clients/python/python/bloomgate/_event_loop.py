"""Running native calls on an asyncio event loop's own thread."""

import asyncio
import math
import os
from typing import TypeVar
from weakref import WeakValueDictionary

from . import _native

_T = TypeVar("_T")


class _Driver:
    """Gives the native runtime a tick when its file is readable, or its next timer is due."""

    def __init__(self, loop: asyncio.AbstractEventLoop) -> None:
        self.loop, self.native = loop, _native.EventLoop()
        self.futures: dict[int, asyncio.Future[_native.Outcome]] = {}
        self.timer: asyncio.Handle | None = None
        # The timer's time, by the loop's clock.
        self.due = math.inf
        loop.add_reader(self.native.fileno(), self.tick)

    def tick(self) -> None:
        ended, sleep = self.native.tick()
        for call_id, outcome in ended:
            future = self.futures.pop(call_id, None)
            if future is not None and not future.cancelled():
                future.set_result(outcome)
        if sleep is not None:
            self.tick_within(sleep)

    def tick_within(self, seconds: float) -> None:
        """A tick that comes early does no harm, so an earlier timer is left as it is."""
        due = self.loop.time() + seconds if seconds else -math.inf
        if due < self.due:
            if self.timer is not None:
                self.timer.cancel()
            self.due = due
            if seconds:
                self.timer = self.loop.call_at(due, self.on_timer)
            else:
                self.timer = self.loop.call_soon(self.on_timer)

    def on_timer(self) -> None:
        self.timer, self.due = None, math.inf
        self.tick()


# By the id of its loop. Only the loop holds a driver, so a loop that is dropped takes it along.
_drivers: WeakValueDictionary[int, _Driver] = WeakValueDictionary()
os.register_at_fork(after_in_child=_drivers.clear)


def _add_driver(loop: asyncio.AbstractEventLoop) -> _Driver:
    for reference in _drivers.valuerefs():
        if (other := reference()) and other.loop.is_closed():
            # The timer would keep the driver's files open until the next garbage collection.
            other.timer = None
    driver = _drivers[id(loop)] = _Driver(loop)
    return driver


async def result_of(connection: _native.Connection, call: _native.Call[_T]) -> _T:
    loop = asyncio.get_running_loop()
    driver = _drivers.get(id(loop)) or _add_driver(loop)
    call_id = connection.start(call, driver.native)
    future = driver.futures[call_id] = loop.create_future()
    try:
        # A lone call goes at once. Among others, it waits for this turn's to go in the same write.
        if len(driver.futures) == 1:
            driver.tick()
        else:
            driver.tick_within(0)
        outcome: _native.Outcome = await future
    except BaseException:
        driver.futures.pop(call_id, None)
        driver.native.cancel(call_id)
        raise
    result: _T = outcome.result()
    return result
