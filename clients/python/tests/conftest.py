import asyncio
import itertools
import socket

import bloomgate
import pytest

from .server import PATIENCE_SECONDS, Server

_names = (f"filter-{nth}" for nth in itertools.count())


class Awaited:
    """Runs each coroutine of an async object to its end, so that one test fits both clients."""

    def __init__(self, inner, loop):
        self._inner, self._loop = inner, loop

    def __getattr__(self, name):
        found = getattr(self._inner, name)
        if not callable(found):
            return found

        def call(*arguments, **options):
            result = self._loop.run_until_complete(found(*arguments, **options))
            is_async = isinstance(result, bloomgate.AsyncRebuild)
            return Awaited(result, self._loop) if is_async else result

        return call


@pytest.fixture(scope="session")
def server(tmp_path_factory):
    server = Server(tmp_path_factory.mktemp("server"))
    yield server
    server.stop()


@pytest.fixture
def start(tmp_path):
    """Starts a server of the test's own."""
    started = []

    def start(*flags):
        started.append(Server(tmp_path, *flags))
        return started[-1]

    yield start
    for server in started:
        server.stop()


@pytest.fixture(params=["blocking", "asyncio"])
def connect(request):
    loop = asyncio.new_event_loop()

    def connect(*arguments, **options):
        if request.param == "blocking":
            return bloomgate.Client(*arguments, **options)
        return Awaited(bloomgate.AsyncClient(*arguments, **options), loop)

    yield connect
    loop.close()


@pytest.fixture
def client(connect, server):
    return connect(server.address)


@pytest.fixture
def new_name():
    return lambda: next(_names)


@pytest.fixture
def name(server, new_name):
    """An empty filter that keeps keys for a day, with too low a rate for a false positive."""
    name = new_name()
    with bloomgate.Client(server.address) as client:
        client.create(name, 50_000, false_positive_rate=1e-9, retention=86_400, seed=1)
    return name


@pytest.fixture
def silent():
    """A port that takes connections and never answers."""
    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.settimeout(PATIENCE_SECONDS)
        yield listener


def address_of(listener):
    return f"127.0.0.1:{listener.getsockname()[1]}"
