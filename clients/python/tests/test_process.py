"""Threads, signals, event loops and forks."""

import asyncio
import signal
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import bloomgate
import pytest
import uvloop

from .conftest import address_of
from .server import PATIENCE_SECONDS, wait_for


def python(script, *arguments):
    command = [sys.executable, "-c", script, *map(str, arguments)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, text=True)


def output_of(process):
    with process:
        try:
            return process.communicate(timeout=PATIENCE_SECONDS)[0]
        finally:
            process.kill()


def test_other_threads_run_while_a_call_waits(silent):
    client = bloomgate.Client(address_of(silent), retries=0, route_directly=False)
    with ThreadPoolExecutor() as pool:
        call = pool.submit(client.contains, "f", ["a"])
        with silent.accept()[0] as connection:
            assert connection.recv(3, socket.MSG_WAITALL) == b"PRI"
            assert not call.done()
        assert isinstance(call.exception(), bloomgate.Error)


def test_a_connection_is_looked_after_between_calls(silent):
    client = bloomgate.Client(address_of(silent), route_directly=False)
    client.screen("f", ["a"], timeout=0.05)
    with silent.accept()[0] as connection:
        connection.settimeout(PATIENCE_SECONDS)
        connection.shutdown(socket.SHUT_WR)
        # It ends only if the client, with no call under way, closes its side too.
        assert b"".join(iter(lambda: connection.recv(4096), b"")).startswith(b"PRI")


def test_threads_that_share_a_client_get_their_own_answers(server, name):
    client = bloomgate.Client(server.address)

    def work(user):
        client.insert(name, [user], scope=user)
        expected = [it == user for it in range(16)]
        return all(client.contains(name, range(16), scope=user) == expected for _ in range(100))

    with ThreadPoolExecutor(16) as pool:
        assert all(pool.map(work, range(16)))


@pytest.mark.parametrize("run", [asyncio.run, uvloop.run])
def test_tasks_of_several_loops_get_their_own_answers(server, name, run):
    client = bloomgate.AsyncClient(server.address)

    async def work(user):
        await client.insert(name, [user], scope=user)
        return await client.contains(name, range(200), scope=user) == [
            it == user for it in range(200)
        ]

    async def main():
        return all(await asyncio.gather(*map(work, range(200))))

    with ThreadPoolExecutor(2) as pool:
        assert all(pool.map(lambda _: run(main()), range(4)))


@pytest.mark.parametrize(
    "call",
    [
        "bloomgate.Client(address, timeout=0).insert('f', [1])",
        "asyncio.run(bloomgate.AsyncClient(address, timeout=0).insert('f', [1]))",
    ],
)
def test_ctrl_c_ends_a_call(silent, call):
    script = f"""
import asyncio, signal, sys, bloomgate
signal.signal(signal.SIGINT, signal.default_int_handler)
address = sys.argv[1]
try:
    {call}
except KeyboardInterrupt:
    print("interrupted")
"""
    process = python(script, address_of(silent))
    with silent.accept()[0]:
        process.send_signal(signal.SIGINT)
        # The client's own pings would give up on the port, but with another exception.
        assert output_of(process) == "interrupted\n"


def test_cancelling_a_task_ends_its_call_and_no_other(start, tmp_path):
    server, folder = start(), tmp_path / "exports"
    folder.mkdir()
    server.cli("create", "f", "--capacity=100")

    async def main():
        client = bloomgate.AsyncClient(server.address)
        await client.insert("f", ["a"])
        server.freeze()
        export = asyncio.create_task(client.export("f", folder / "out"))
        lookup = asyncio.create_task(client.contains("f", ["a"]))
        await asyncio.to_thread(wait_for, "a temporary file", lambda: any(folder.iterdir()))
        export.cancel()
        with pytest.raises(asyncio.CancelledError):
            await export
        await asyncio.to_thread(wait_for, "its removal", lambda: not any(folder.iterdir()))
        server.thaw()
        assert await lookup == [True]

    asyncio.run(main())


def test_parent_and_children_all_work_after_a_fork(server, name):
    script = """
import asyncio, gc, os, sys, bloomgate
address, name = sys.argv[1:]
client = bloomgate.Client(address, retries=0, timeout=20)
async_client = bloomgate.AsyncClient(address, retries=0, timeout=20)
unused = bloomgate.Client(address, retries=0, timeout=20)

def work(user):
    client.insert(name, [user], scope=user)
    for _ in range(50):
        expected = [it == user for it in range(5)]
        assert client.contains(name, range(5), scope=user) == expected
        assert asyncio.run(async_client.contains(name, range(5), scope=user)) == expected

work(0)
unused.info(name)
children = []
for user in (1, 2, 3):
    if child := os.fork():
        children.append(child)
        continue
    del unused
    work(user)
    sys.exit()
work(4)
assert [os.waitpid(child, 0)[1] for child in children] == [0, 0, 0]
work(0)
print(unused.info(name).name)
"""
    assert output_of(python(script, server.address, name)) == f"{name}\n"


def test_a_client_that_has_made_no_call_has_no_thread_and_a_closed_one_loses_it(server):
    script = """
import os, sys, time, bloomgate
threads = lambda: len(os.listdir("/proc/self/task"))
client = bloomgate.Client(sys.argv[1])
print(threads())
client.list_filters()
print(threads())
client.close()
while threads() > 1:
    time.sleep(0.005)
print(threads())
"""
    if sys.platform != "linux":
        pytest.skip("it counts threads in /proc")
    assert output_of(python(script, server.address)).split() == ["1", "2", "1"]


def test_a_loop_that_is_dropped_takes_its_files_along(server):
    script = """
import asyncio, gc, os, sys, bloomgate
client, counts = bloomgate.AsyncClient(sys.argv[1]), []
for _ in range(20):
    asyncio.new_event_loop().run_until_complete(client.list_filters())
    gc.collect()
    counts.append(len(os.listdir("/dev/fd")))
print(counts[-1] - counts[0])
"""
    assert output_of(python(script, server.address)) == "0\n"


def test_a_call_of_plain_values_runs_no_python_code_inside_rust(server, name):
    """Such code would abort the process if its daemon thread were killed at the exit."""
    client, depth, inside = bloomgate.Client(server.address), [], []

    def watch(frame, event, callee):
        if event == "c_call" and callee.__qualname__ == "Connection.wait":
            depth.append(callee)
        elif event in ("c_return", "c_exception") and callee.__qualname__ == "Connection.wait":
            inside.append(depth.pop().__name__)
        elif event == "call" and depth:
            inside.append(frame.f_code.co_name)

    client.info(name)
    sys.setprofile(watch)
    try:
        client.insert(name, ["a"])
        client.screen("missing", ["a"])
        client.info(name)
    finally:
        sys.setprofile(None)
    assert inside == ["wait"] * 3
