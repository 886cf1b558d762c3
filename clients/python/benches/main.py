"""Compares the package with grpcio, with `bloomgate check --from`, and with rbloom.

Run `python -m benches.main` in `clients/python`: see `docs/performance.md`. The contenders take
turns, and each figure is the median of its rounds.
"""

import asyncio
import importlib
import statistics
import subprocess
import tempfile
import time
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import Any

import bloomgate
import grpc
import numpy
import polars
import rbloom
from grpc_tools import protoc

from tests.server import BINARY, ROOT, Server

ROUNDS = 7
CALLS = 3_200
CANDIDATES = 120
ROWS = 1_000_000

Contenders = dict[str, Callable[[], object]]


def compare(
    title: str, unit: str, scale: float, clock: Callable[[], float], all: Contenders
) -> None:
    """The first contender is the one to beat."""
    times: dict[str, list[float]] = {name: [] for name in all}
    for _ in range(ROUNDS + 1):
        for name, run in all.items():
            start = clock()
            run()
            times[name].append((clock() - start) * scale)
    # The first round warms up.
    medians = {name: statistics.median(rounds[1:]) for name, rounds in times.items()}
    print(f"\n{title}")
    for name, median in medians.items():
        print(f"  {name:32}{median:8.1f} {unit}{median / next(iter(medians.values())):8.2f}")


def generated_modules(folder: Path) -> tuple[Any, Any]:
    include = Path(protoc.__file__).parent / "_proto"
    outputs = [f"--python_out={folder}", f"--grpc_python_out={folder}"]
    arguments = [f"-I{ROOT / 'proto'}", f"-I{include}", *outputs, "bloomgate/v1/filter.proto"]
    assert protoc.main(["protoc", *arguments]) == 0
    bloomgate.__path__.append(str(folder / "bloomgate"))
    load = importlib.import_module
    return load("bloomgate.v1.filter_pb2"), load("bloomgate.v1.filter_pb2_grpc")


def small_calls(server: Server) -> None:
    messages, services = generated_modules(server.folder)
    items = [f"article-{nth:07}" for nth in range(CANDIDATES)]
    expected = [nth < 3 for nth in range(CANDIDATES)]
    client, async_client = bloomgate.Client(server.address), bloomgate.AsyncClient(server.address)
    client.create("calls", 1_000_000)
    client.insert("calls", items[:3], scope="ann")

    def request() -> Any:
        return messages.ContainsRequest(filter="calls", scope="ann", items=items)

    def repeat(call: Callable[[], list[bool]]) -> Callable[[], None]:
        def run() -> None:
            for _ in range(CALLS):
                answers = call()
            assert answers == expected

        return run

    stub = services.FilterServiceStub(grpc.insecure_channel(server.address))
    blocking: Contenders = {
        "grpcio": repeat(lambda: list(stub.Contains(request(), timeout=5).maybe_present)),
        "Client.contains": repeat(lambda: client.contains("calls", items, scope="ann")),
        "Client.screen": repeat(
            lambda: client.screen("calls", items, scope="ann", timeout=5).maybe_present
        ),
    }
    compare("Client CPU per call, all threads", "µs", 1e6 / CALLS, time.process_time, blocking)

    loop = asyncio.new_event_loop()
    asyncio.set_event_loop(loop)
    async_stub = services.FilterServiceStub(grpc.aio.insecure_channel(server.address))

    async def by_grpcio() -> list[bool]:
        return list((await async_stub.Contains(request(), timeout=5)).maybe_present)

    async def screened() -> list[bool]:
        return (await async_client.screen("calls", items, scope="ann", timeout=5)).maybe_present

    def in_tasks(tasks: int, call: Callable[[], Awaitable[list[bool]]]) -> Callable[[], object]:
        async def one() -> None:
            for _ in range(CALLS // tasks):
                answers = await call()
            assert answers == expected

        return lambda: loop.run_until_complete(asyncio.gather(*(one() for _ in range(tasks))))

    for tasks in (1, 16):
        awaited = {
            "grpc.aio": in_tasks(tasks, by_grpcio),
            "AsyncClient.contains": in_tasks(
                tasks, lambda: async_client.contains("calls", items, scope="ann")
            ),
            "AsyncClient.screen": in_tasks(tasks, screened),
        }
        compare(f"The same, {tasks} at once", "µs", 1e6 / CALLS, time.process_time, awaited)


def data_frames(server: Server) -> None:
    random = numpy.random.default_rng(1)
    numbers = polars.DataFrame(
        {"user": random.integers(10**5, size=ROWS), "item": random.integers(10**7, size=ROWS)}
    )
    texts = numbers.select(
        user="user-" + polars.col("user").cast(str), item="article-" + polars.col("item").cast(str)
    )
    client = bloomgate.Client(server.address)
    client.create("rows", 10 * ROWS)
    for title, frame in (("integers", numbers), ("text", texts)):
        client.insert_rows("rows", frame["item"][::40], scopes=frame["user"][::40])
        frame.write_csv(server.folder / "rows.csv")
        frame.write_parquet(server.folder / "rows.parquet")

        def by_command(file: str) -> Callable[[], object]:
            source = ["--from", file, "--scope-column=user", "--item-column=item", "--only=maybe"]
            command = [BINARY, "--server", server.address, "check", "rows", *source]
            return lambda: subprocess.run(
                command, cwd=server.folder, stdout=subprocess.DEVNULL, check=True
            )

        def by_client(frame: Any) -> Callable[[], object]:
            return lambda: client.contains_rows("rows", frame["item"], scopes=frame["user"])

        contenders = {
            "check --from rows.parquet": by_command("rows.parquet"),
            "check --from rows.csv": by_command("rows.csv"),
            "contains_rows, Polars": by_client(frame),
            "contains_rows, pandas": by_client(frame.to_pandas()),
        }
        compare(f"A million rows of {title}", "ms", 1e3, time.perf_counter, contenders)


def local_filters(capacity: int, title: str, key: Callable[[int], str | int]) -> None:
    ours, theirs = bloomgate.Filter(capacity), rbloom.Bloom(capacity, 0.01)
    ours.insert(map(key, range(capacity)))
    theirs.update(map(key, range(capacity)))
    # 3% are present. Python keeps a text's hash, so rbloom hashes each only in the warm-up.
    items = [key(nth if nth % 33 == 0 else capacity + nth) for nth in range(ROWS)]
    column = polars.Series(items)
    contenders: Contenders = {
        "[item in rbloom for ...]": lambda: [item in theirs for item in items],
        "[item in Filter for ...]": lambda: [item in ours for item in items],
        "Filter.contains(list)": lambda: ours.contains(items),
        "Filter.contains(column)": lambda: ours.contains(column),
    }
    compare(f"Per key, among {capacity:,} {title}", "ns", 1e9 / ROWS, time.perf_counter, contenders)


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        server = Server(Path(folder), "--in-memory")
        try:
            small_calls(server)
            data_frames(server)
        finally:
            server.stop()
    for capacity in (1_000_000, 10_000_000):
        local_filters(capacity, "integers", lambda nth: nth)
        local_filters(capacity, "host names", lambda nth: f"host-{nth}.example")


if __name__ == "__main__":
    main()
