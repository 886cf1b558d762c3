"""Runs each program of .ci/redis-clients against the Redis port, on a new server every time.

A program takes a URL and a protocol. It expects no keys but the scopes `seen:USER`, whose filter
keeps items for an hour or more. It leaves the item `b`, and not `a`, in `seen:bob`.

Usage: redis_clients.py BINARY BUILD_FOLDER
"""

import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from subprocess import CompletedProcess

from container import CHECKOUT, Command, assert_refused, attempt, run
from local_server import local_listeners


@dataclass(frozen=True)
class Client:
    name: str
    command: Command
    # What makes it trust the certificate.
    tls_env: dict[str, str] = field(default_factory=dict)
    tls_options: Command = ()
    # The one that it speaks unless told, and then the other.
    protocols: tuple[str, str] = ("default", "resp2")

    def attempt(self, url: str, protocol: str) -> CompletedProcess[str]:
        is_tls = url.startswith("rediss:")
        options, env = (self.tls_options, self.tls_env) if is_tls else ((), {})
        return attempt("timeout", "120", *self.command, url, protocol, *options, env=env)

    def run(self, url: str, protocol: str) -> None:
        done = self.attempt(url, protocol)
        assert done.returncode == 0, f"{done.args} failed:\n{done.stdout}{done.stderr}"


def clients(build: Path, secrets: Path) -> list[Client]:
    ca_cert, store = f"{secrets}/ca.crt", f"{secrets}/trusted.p12"
    keytool = ["keytool", "-importcert", "-noprompt", "-storepass", "unused"]
    run(*keytool, "-file", ca_cert, "-keystore", store)
    trust = f"-Djavax.net.ssl.trustStore={store} -Djavax.net.ssl.trustStorePassword=unused"
    java, java_env = ["java", "-cp", f"{build}/java:{build}/jars/*"], {"JAVA_TOOL_OPTIONS": trust}
    python, python_env = CHECKOUT / ".ci/redis-clients/python", {"SSL_CERT_FILE": ca_cert}

    def tool(name: str) -> Client:
        command: Command = [sys.executable, python / "tools.py", name]
        return Client(name, command, {}, ["--cacert", ca_cert], ("resp2", "resp3"))

    return [
        Client("redis-py", [sys.executable, python / "check.py", "sync"], python_env),
        Client("redis-py's asyncio", [sys.executable, python / "check.py", "asyncio"], python_env),
        Client("go-redis", [build / "go-check"], {"SSL_CERT_FILE": ca_cert}),
        Client("node-redis", ["node", build / "node/check.mjs"], {"NODE_EXTRA_CA_CERTS": ca_cert}),
        Client("Jedis", [*java, "checks.CheckJedis"], java_env),
        Client("Lettuce", [*java, "checks.CheckLettuce"], java_env),
        tool("redis-cli"),
        tool("redis-benchmark"),
    ]


@contextmanager
def server(binary: str, secrets: Path, *, tokens: bool, tls: bool) -> Iterator[str]:
    """Yields the Redis port's address. Afterwards, gRPC must find what the client left."""
    files = secrets / "server"
    options = ["--resp-listen=127.0.0.1:0", "--resp-scopes=seen:=seen"]
    cli = [binary]
    if tokens:
        options += [f"--auth-file={files}/tokens"]
        cli += [f"--token-file={secrets}/admin.token"]
    if tls:
        options += [f"--tls-cert={files}/tls.crt", f"--tls-key={files}/tls.key"]
        cli += [f"--ca-cert={secrets}/ca.crt"]
    with local_listeners(binary, *options) as listening:
        cli += [f"--server={listening['address']}"]
        run(*cli, "create", "seen", "--capacity=1M", "--retention=24h")
        yield listening["resp_address"]
        assert run(*cli, "check", "seen", "--scope=bob", "a", "b") == "a\tabsent\nb\tmaybe\n"


def check(client: Client, binary: str, secrets: Path) -> None:
    usual, other = client.protocols
    token = (secrets / "admin.token").read_text().strip()
    with server(binary, secrets, tokens=False, tls=False) as address:
        client.run(f"redis://{address}", usual)
    with server(binary, secrets, tokens=True, tls=False) as address:
        client.run(f"redis://default:{token}@{address}", other)
    with server(binary, secrets, tokens=True, tls=True) as address:
        wrong = client.attempt(f"rediss://default:{'x' * 32}@{address}", usual)
        assert_refused(wrong, "WRONGPASS|invalid username-password")
        missing = client.attempt(f"rediss://{address}", usual)
        assert_refused(missing, "NOAUTH|AuthenticationError")
        client.run(f"rediss://default:{token}@{address}", usual)
    print(f"ok: {client.name} works with its defaults, in both protocols, and with TLS and a token")


def main(binary: str, build: Path, secrets: Path) -> None:
    run(CHECKOUT / "deploy/make-secrets", secrets)
    for client in clients(build, secrets):
        check(client, binary, secrets)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(sys.argv[1], Path(sys.argv[2]), Path(folder))
