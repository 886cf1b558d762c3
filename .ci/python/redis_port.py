"""A client of a deployed server's Redis port, for the checks of deploy/."""

from pathlib import Path

import redis


def ask_redis(
    command: str,
    ca_cert: Path,
    token: str | None,
    host: str = "127.0.0.1",
    port: int = 6379,
    identity: tuple[Path, Path] | None = None,
) -> object:
    """The reply, or the error's class and text. `identity` is a certificate and its key."""
    certificate, key = identity or (None, None)
    with redis.Redis(
        host,
        port,
        password=token,
        ssl=True,
        ssl_ca_certs=ca_cert,
        ssl_certfile=certificate,
        ssl_keyfile=key,
        # The certificate does not name the pods' addresses.
        ssl_check_hostname=False,
    ) as client:
        try:
            return client.execute_command(*command.split())
        except redis.RedisError as error:
            return f"{type(error).__name__}: {error}"
