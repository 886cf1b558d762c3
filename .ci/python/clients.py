"""Runs each stock-library example against the server, in plain text and with TLS and a token.

Usage: clients.py BINARY GO_EXAMPLE JAVA_JAR
"""

import socket
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import grpc
from bloomgate.v1 import filter_pb2, filter_pb2_grpc
from container import CHECKOUT, Command, assert_refused, attempt, run
from local_server import local_server

Env = dict[str, str]

SEEN, UNSEEN = ['an "odd" é\\', "-1"], "unseen"


def assert_works(example: Command, user: str, env: Env, cli: Command) -> None:
    """`cli` is the server's own client, which must find the same keys."""
    run(*example, "view", user, *SEEN, env=env)
    articles = [SEEN[0], UNSEEN, SEEN[1]]
    expected = f"{SEEN[0]}\tmaybe\n{UNSEEN}\tabsent\n{SEEN[1]}\tmaybe\n"
    assert run(*example, "screen", user, *articles, env=env) == expected
    assert run(*example, "screen", "another", SEEN[0], env=env) == f"{SEEN[0]}\tabsent\n"
    assert run(*cli, "check", "seen", "--scope", user, "--", *articles, env=env) == expected


def assert_fails_safely(example: Command, env: Env, reason: str) -> None:
    started = time.monotonic()
    done = attempt(*example, "screen", "ann", "a", "b", env=env)
    assert time.monotonic() - started < 9, "it has no deadline"
    assert (done.returncode, done.stdout) == (0, "a\tmaybe\nb\tmaybe\n"), done
    assert_refused(attempt(*example, "view", "ann", "a", env=env), f"(?i){reason}")


def check(name: str, example: Command, binary: str, ours: Path, foreign: Path) -> None:
    with local_server(binary) as address:
        env = {"BLOOMGATE_SERVER": address}
        assert_fails_safely(example, env, "not_?found")
        run(binary, "create", "seen", "--capacity=1M", env=env)
        assert_works(example, name, env, [binary])
    assert_fails_safely(example, env, "refused|deadline")

    with socket.create_server(("127.0.0.1", 0)) as silent:
        env = {"BLOOMGATE_SERVER": f"127.0.0.1:{silent.getsockname()[1]}"}
        assert_fails_safely(example, env, "deadline|unavailable")

    files = ours / "server"
    tls = [f"--tls-cert={files}/tls.crt", f"--tls-key={files}/tls.key"]
    with local_server(binary, *tls, f"--auth-file={files}/tokens") as address:

        def role(name: str) -> Env:
            return {
                "BLOOMGATE_SERVER": address,
                "BLOOMGATE_TOKEN": (ours / f"{name}.token").read_text().strip(),
                "BLOOMGATE_CA_CERT": f"{ours}/ca.crt",
            }

        cli = [binary, f"--ca-cert={ours}/ca.crt"]
        run(*cli, "create", "seen", "--capacity=1M", env=role("admin"))
        env = role("write")
        assert_works(example, name, env, cli)
        assert_refused(attempt(*example, "view", "ann", "a", env=role("read")), "(?i)permission")
        assert_fails_safely(example, env | {"BLOOMGATE_TOKEN": "x" * 32}, "unauthenticated")
        assert_fails_safely(
            example, env | {"BLOOMGATE_CA_CERT": f"{foreign}/ca.crt"}, "certificate"
        )
    print(f'ok: {name} works with and without TLS, and takes five kinds of failure for "maybe"')


@contextmanager
def unreliable(address: str, faults: list[grpc.StatusCode | None]) -> Iterator[Env]:
    """Stands before a server. Each call takes a fault, and is passed on once there are none left.

    A fault is a status to fail with, or None for no answer at all.
    """

    def relay(path: str) -> grpc.RpcMethodHandler:
        def handle(request: bytes, context: grpc.ServicerContext) -> bytes:
            if not faults:
                return bytes(channel.unary_unary(path)(request, timeout=60))
            code = faults.pop(0)
            if code is None:
                ended = threading.Event()
                if context.add_callback(ended.set):
                    ended.wait(30)
            context.abort(code or grpc.StatusCode.UNKNOWN, "a fault")
            raise AssertionError("abort returned")

        return grpc.unary_unary_rpc_method_handler(handle)

    service = "bloomgate.v1.FilterService"
    methods = {method: relay(f"/{service}/{method}") for method in ["Contains", "Insert"]}
    with grpc.insecure_channel(address) as channel, ThreadPoolExecutor() as threads:
        front = grpc.server(threads, [grpc.method_handlers_generic_handler(service, methods)])
        port = front.add_insecure_port("127.0.0.1:0")
        front.start()
        try:
            yield {"BLOOMGATE_SERVER": f"127.0.0.1:{port}"}
        finally:
            front.stop(None).wait()


def check_repeats(name: str, example: Command, binary: str) -> None:
    codes = grpc.StatusCode
    faults: list[grpc.StatusCode | None] = []
    with local_server(binary) as address, unreliable(address, faults) as env:
        cli = [binary, f"--server={address}"]
        run(*cli, "create", "seen", "--capacity=1M")

        faults[:] = [codes.UNAVAILABLE, codes.RESOURCE_EXHAUSTED, None]
        run(*example, "view", "ann", "a", env=env)
        assert run(*cli, "check", "seen", "--scope=ann", "a") == "a\tmaybe\n", "the view was lost"

        # A repeat would get through, and succeed.
        refusals = [codes.INVALID_ARGUMENT, codes.NOT_FOUND]
        for code in [*refusals, codes.PERMISSION_DENIED, codes.UNAUTHENTICATED]:
            faults[:] = [code]
            assert_refused(attempt(*example, "view", "ann", "a", env=env), "a fault")

        # The connection is made here, so only the call's own deadline can end the wait.
        faults[:] = [None]
        done = attempt(*example, "screen", "ann", "b", env=env)
        assert done.stdout == "b\tmaybe\n" and "deadline" in done.stderr.lower(), done
    print(f"ok: {name} repeats an insert unless it is refused, and gives up on a stalled lookup")


def check_locale(java: Command, binary: str) -> None:
    """An argument that Java has garbled is another key, which would answer "absent"."""
    with local_server(binary) as address:
        env = {"BLOOMGATE_SERVER": address, "LC_ALL": "C"}
        assert_refused(attempt(*java, "screen", "ann", "é", env=env), "not text in this locale")
    print("ok: Java refuses an argument that its locale cannot hold")


def check_compression(binary: str) -> None:
    """gRPC compresses a message only if that makes it shorter, so both sizes are tried."""
    with local_server(binary) as address:
        run(binary, "create", "seen", "--capacity=1M", env={"BLOOMGATE_SERVER": address})
        for compression in [grpc.Compression.Gzip, grpc.Compression.Deflate]:
            with grpc.insecure_channel(address, compression=compression) as channel:
                stub = filter_pb2_grpc.FilterServiceStub(channel)
                for count in [1, 120, 50_000]:
                    items = [f"article-{nth}" for nth in range(count)]
                    keys = {"filter": "seen", "scope": f"{compression}-{count}", "items": items}
                    lookup = filter_pb2.ContainsRequest(**keys)
                    assert not any(stub.Contains(lookup, timeout=60).maybe_present)
                    stub.Insert(filter_pb2.InsertRequest(**keys), timeout=60)
                    assert stub.Contains(lookup, timeout=60).maybe_present == [True] * count
                try:
                    stub.Contains(filter_pb2.ContainsRequest(items=["a" * (9 << 20)]), timeout=60)
                except grpc.RpcError as error:
                    assert "inflates to over" in error.details(), error
                else:
                    raise AssertionError("a message of 9 MiB was taken")
    print("ok: Python's gzip and deflate work, within the limit on messages")


def check_address_list(example: Command, binary: str, secrets: Path) -> None:
    """The first address of the target refuses connections, and the second is the server."""
    files, ca_cert = secrets / "server", f"{secrets}/ca.crt"
    tls = [f"--tls-cert={files}/tls.crt", f"--tls-key={files}/tls.key"]
    for flags, trust in [([], {}), (tls, {"BLOOMGATE_CA_CERT": ca_cert})]:
        with local_server(binary, *flags) as address, socket.socket() as closed:
            closed.bind(("127.0.0.1", 0))
            cli = [binary, f"--server={address}", *([f"--ca-cert={ca_cert}"] if flags else [])]
            run(*cli, "create", "seen", "--capacity=1M")
            target = f"ipv4:127.0.0.1:{closed.getsockname()[1]},{address}"
            assert_works(example, "ann", trust | {"BLOOMGATE_SERVER": target}, cli)
    print("ok: Python reaches a server through an ipv4:A,B target, with and without TLS")


if __name__ == "__main__":
    java = ["java", "-jar", sys.argv[3]]
    examples: dict[str, Command] = {
        "Python": [sys.executable, CHECKOUT / "examples/python/feed.py"],
        "grpcurl": [CHECKOUT / "examples/grpcurl/feed.sh"],
        "Go": [sys.argv[2]],
        "Java": ["env", "LC_ALL=C.UTF-8", *java],
    }
    with tempfile.TemporaryDirectory() as folder:
        secrets = [Path(folder) / "ours", Path(folder) / "foreign"]
        for each in secrets:
            run(CHECKOUT / "deploy/make-secrets", each)
        for name, example in examples.items():
            check(name, example, sys.argv[1], *secrets)
        check_address_list(examples["Python"], sys.argv[1], secrets[0])
    for name in ["Go", "Java"]:
        check_repeats(name, examples[name], sys.argv[1])
    check_locale(java, sys.argv[1])
    check_compression(sys.argv[1])
