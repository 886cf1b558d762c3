"""An address for each pod, on a bridge inside the check's own network namespace."""

import itertools
import os
import select
import socket
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from container import isolate_network, run


@dataclass(frozen=True)
class Interface:
    address: str
    namespace: Path


def relay(caller: socket.socket, port: int) -> None:
    with caller, suppress(OSError), socket.create_connection(("127.0.0.1", port)) as callee:
        other = {caller: callee, callee: caller}
        while True:
            for end in select.select(other, [], [])[0]:
                if not (data := end.recv(65536)):
                    return
                other[end].sendall(data)


def relay_all(listener: socket.socket, port: int) -> None:
    with suppress(OSError):
        while True:
            threading.Thread(target=relay, args=(listener.accept()[0], port), daemon=True).start()


class PodNetwork:
    """Isolate the network first. The broker knows only loopback, so each pod's leads to it."""

    def __init__(self, broker_port: int) -> None:
        self.broker_port, self.hosts = broker_port, itertools.count(2)
        run("ip", "link", "add", "name", "pods", "up", "type", "bridge")
        run("ip", "address", "add", "192.0.2.1/24", "dev", "pods")

    def new_namespace(self) -> tuple[int, socket.socket]:
        """Moves the calling thread into it."""
        isolate_network()
        namespace = os.open("/proc/thread-self/ns/net", os.O_RDONLY)
        return namespace, socket.create_server(("127.0.0.1", self.broker_port))

    @contextmanager
    def interface(self) -> Iterator[Interface]:
        with ThreadPoolExecutor() as thread:
            descriptor, listener = thread.submit(self.new_namespace).result()
        host, namespace = next(self.hosts), Path(f"/proc/{os.getpid()}/fd/{descriptor}")
        with os.fdopen(descriptor), listener:
            pair = f"name pod{host} up master pods type veth peer name eth0 netns {namespace}"
            run("ip", "link", "add", *pair.split())
            inside = ["nsenter", f"--net={namespace}", "ip"]
            run(*inside, "address", "add", f"192.0.2.{host}/24", "dev", "eth0")
            run(*inside, "link", "set", "eth0", "up")
            threading.Thread(
                target=relay_all, args=(listener, self.broker_port), daemon=True
            ).start()
            try:
                yield Interface(f"192.0.2.{host}", namespace)
            finally:
                listener.shutdown(socket.SHUT_RDWR)
