"""Checks Redis's own tools. .ci/python/redis_clients.py says what it expects of the server.

Usage: tools.py redis-cli|redis-benchmark URL resp2|resp3 [OPTION...]
"""

import json
import subprocess
import sys
from dataclasses import dataclass


@dataclass(frozen=True)
class Tools:
    options: list[str]

    def attempt(self, program: str, *arguments: str, stdin: bytes = b"") -> tuple[int, bytes]:
        done = subprocess.run(
            [program, *self.options, *arguments],
            input=stdin,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
        )
        return done.returncode, done.stdout

    def cli(self, *arguments: str, stdin: bytes = b"") -> bytes:
        status, said = self.attempt("redis-cli", "--no-auth-warning", "-e", *arguments, stdin=stdin)
        assert status == 0, said
        return said

    def ask(self, command: str) -> object:
        # --json would otherwise switch to RESP3.
        protocol = [] if "-3" in self.options else ["-2"]
        said = self.cli("--json", *protocol, *command.split())
        assert said.count(b"\n") == 1, said
        return json.loads(said)

    def expect(self, command: str, wanted: object) -> None:
        got = self.ask(command)
        assert got == wanted, f"{command} got {got!r}, not {wanted!r}"

    def expect_error(self, command: str, text: bytes) -> None:
        status, said = self.attempt("redis-cli", "-e", *command.split())
        assert status != 0 and text in said, said

    def benchmark(self, arguments: str) -> None:
        """It exits with an error at the first reply that is one."""
        status, said = self.attempt("redis-benchmark", "-q", "-n", "3000", *arguments.split())
        assert status == 0 and b"requests per second" in said and b"WARNING" not in said, said


def check_filters(tools: Tools) -> None:
    tools.expect("BF.RESERVE books 0.001 1000", "OK")
    tools.expect("BF.ADD books a", 1)
    tools.expect("BF.MADD books a b c", [0, 1, 1])
    tools.expect("BF.INSERT books NOCREATE ITEMS c d", [0, 1])
    tools.expect("BF.EXISTS books z", 0)
    tools.expect("BF.MEXISTS books d z b", [1, 0, 1])
    tools.expect("BF.CARD books", 4)
    is_resp3 = "-3" in tools.options
    tools.expect("BF.INFO books CAPACITY", {"Capacity": 1000} if is_resp3 else [1000])
    flag = b"(true)\n" if is_resp3 else b"(integer) 1\n"
    assert tools.cli("--no-raw", "BF.EXISTS", "books", "a") == flag
    tools.expect_error("BF.RESERVE books 0.001 1000", b"item exists")
    tools.expect_error("BF.INFO missing", b"not found")


def check_dump(tools: Tools) -> None:
    cursor = "0"
    while True:
        number, chunk = tools.cli("BF.SCANDUMP", "books", cursor)[:-1].split(b"\n", 1)
        if (cursor := number.decode()) == "0":
            break
        assert tools.cli("-x", "BF.LOADCHUNK", "copy", cursor, stdin=chunk) == b"OK\n"
    tools.expect("BF.MEXISTS copy a d z", [1, 1, 0])


def check_keys(tools: Tools) -> None:
    tools.expect("EXPIRE copy 1000", 1)
    tools.expect("RENAME copy moved", "OK")
    assert tools.ask("TTL moved") in range(900, 1001)
    tools.expect("DEL moved missing", 1)
    tools.expect("TTL moved", -2)


def check_standard_input(tools: Tools) -> None:
    transaction = b"MULTI\nBF.ADD queued a\nBF.CARD queued\nEXEC\n"
    assert tools.cli(stdin=transaction).split() in (
        [b"OK", b"QUEUED", b"QUEUED", flag, b"1"] for flag in (b"1", b"(true)")
    )
    key = rb'"bin\x00\xff\r\n key"'
    said = tools.cli("--no-raw", stdin=b'BF.ADD %b "\\x00"\nKEYS bin*\n' % key)
    assert said.endswith(b"\n1) %b\n" % key), said


def check_pipe_and_scan(tools: Tools) -> None:
    """--pipe takes both inline commands and RESP."""
    inline = [b"BF.ADD piped-%d item-%d\r\n" % (nth % 30, nth) for nth in range(900)]
    framed = b"*3\r\n$6\r\nBF.ADD\r\n$7\r\npiped-0\r\n$4\r\nlast\r\n"
    said = tools.cli("--pipe", stdin=b"".join(inline) + framed)
    assert b"errors: 0, replies: 901" in said, said
    tools.expect("BF.MEXISTS piped-0 item-0 item-870 last", [1, 1, 1])
    found = tools.cli("--scan", "--pattern", "piped-*").split()
    assert set(found) == {b"piped-%d" % nth for nth in range(30)}, found


def check_users(tools: Tools) -> None:
    tools.expect("BF.MADD seen:ann a b", [1, 1])
    tools.expect("BF.ADD seen:bob b", 1)
    tools.expect("DEL seen:ann", 1)
    tools.expect("BF.MEXISTS seen:ann a b", [0, 0])
    tools.expect("BF.MEXISTS seen:bob a b", [0, 1])


def check_benchmark(tools: Tools) -> None:
    """3,000 draws leave out one of 50 numbers with a chance of under 1e-24."""
    tools.benchmark("-t ping")
    items = " ".join(f"{nth:012}" for nth in range(50))
    for key, depth in [("single", 1), ("piped", 16)]:
        tools.benchmark(f"-P {depth} -r 50 BF.ADD {key} __rand_int__")
        tools.expect(f"BF.MEXISTS {key} {items}", [1] * 50)
        tools.benchmark(f"-P {depth} -r 100 BF.MEXISTS {key} __rand_int__ __rand_int__")
    tools.benchmark("-r 50 BF.ADD seen:__rand_int__ a")
    tools.expect("BF.MEXISTS seen:000000000049 a b", [1, 0])
    tools.benchmark("BF.ADD seen:bob b")


def main(program: str, url: str, protocol: str, *options: str) -> None:
    tools = Tools(["-u", url, *options, *(["-3"] if protocol == "resp3" else [])])
    if program == "redis-benchmark":
        check_benchmark(tools)
        return
    check_filters(tools)
    check_dump(tools)
    check_keys(tools)
    check_standard_input(tools)
    check_pipe_and_scan(tools)
    check_users(tools)


if __name__ == "__main__":
    main(*sys.argv[1:])
