"""Runs each stock-library example against the server, in plain text and with TLS and a token.

Usage: clients.py BINARY GO_EXAMPLE
"""

import socket
import sys
import tempfile
import time
from pathlib import Path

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


if __name__ == "__main__":
    examples: dict[str, Command] = {
        "Python": [sys.executable, CHECKOUT / "examples/python/feed.py"],
        "grpcurl": [CHECKOUT / "examples/grpcurl/feed.sh"],
        "Go": [sys.argv[2]],
    }
    with tempfile.TemporaryDirectory() as folder:
        secrets = [Path(folder) / "ours", Path(folder) / "foreign"]
        for each in secrets:
            run(CHECKOUT / "deploy/make-secrets", each)
        for name, example in examples.items():
            check(name, example, sys.argv[1], *secrets)
