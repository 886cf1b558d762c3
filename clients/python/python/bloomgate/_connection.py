"""What `Client` and `AsyncClient` share: their settings, and the native connection."""

import functools
import inspect
import logging
import math
from collections.abc import Callable, Sequence
from datetime import datetime
from pathlib import Path
from time import monotonic
from typing import Any, TypeVar, cast

from . import _native
from ._types import Duration, FilePath
from .errors import InvalidArgumentError
from .screened import Screened

_Method = TypeVar("_Method", bound=Callable[..., Any])

_LOG = logging.getLogger("bloomgate")
# An outage fails thousands of calls a second.
_WARNING_INTERVAL_SECONDS = 10


class BaseClient:
    def __init__(
        self,
        address: str | Sequence[str] = "127.0.0.1:50051",
        *,
        token: str | None = None,
        tls: bool = False,
        ca_cert: FilePath | bytes | None = None,
        client_cert: FilePath | bytes | None = None,
        client_key: FilePath | bytes | None = None,
        server_name: str | None = None,
        timeout: Duration = 30.0,
        retries: int = 3,
        route_directly: bool = True,
    ) -> None:
        """Checks the settings. The first call connects, so a service can start during an outage.

        Args:
            address: `HOST:PORT`, or several servers of one cluster.
            token: The access token to send with every call.
            tls: Use TLS, as do the next four and an address that starts with `https://`.
            ca_cert: The authorities to trust in place of the system's. This and the next two are
                the path of a PEM file, or its bytes.
            client_cert: The certificate chain to show to the server.
            client_key: That certificate's key.
            server_name: The name to expect in the server's certificate, if not the address's host.
            timeout: The deadline of each request of a lookup, an insert or a description, with its
                retries. Zero is none. Other calls have none.
            retries: How often those are sent again while the server is unreachable or unavailable.
            route_directly: Find a cluster's servers, and send each key to one that holds it.
        """
        if (client_cert is None) != (client_key is None):
            raise InvalidArgumentError("client_cert and client_key go together")
        identity = None
        if client_cert is not None and client_key is not None:
            identity = (_pem(client_cert, "CERTIFICATE"), _pem(client_key, "PRIVATE KEY"))
        self._address = address if isinstance(address, str) else ",".join(address)
        self._warned_at = -math.inf
        self._connection = _native.Connection(
            {
                "address": self._address,
                "token": token,
                "tls": tls,
                "ca_cert": None if ca_cert is None else _pem(ca_cert, "CERTIFICATE"),
                "identity": identity,
                "server_name": server_name,
                "timeout": timeout,
                "retries": retries,
                "route_directly": route_directly,
            }
        )

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._address!r})"

    def _logged(self, screened: Screened[Any]) -> Screened[Any]:
        if screened.error and (now := monotonic()) - self._warned_at >= _WARNING_INTERVAL_SECONDS:
            self._warned_at = now
            message = "screening with %r failed, so all are a maybe: %r"
            _LOG.warning(message, screened.filter, screened.error)
        return screened


class BaseRebuild:
    def __init__(self, client: BaseClient, native: _native.Rebuild) -> None:
        self._connection, self._native = client._connection, native

    @property
    def last_insert(self) -> datetime | None:
        """When the filter last took an insert before this. An older source needs a `source_lag`."""
        return self._native.last_insert


def spoiling(send: _Method) -> _Method:
    """Makes any exception end the rebuild, even one for a mistyped argument."""

    @functools.wraps(send)
    def guarded(self: BaseRebuild, /, *arguments: Any, **options: Any) -> Any:
        try:
            return send(self, *arguments, **options)
        except BaseException:
            self._native.spoil()
            raise

    return cast(_Method, guarded)


def as_method(method: _Method, call: Callable[..., Any], owner: str) -> _Method:
    """Gives a method the name, docs and arguments of the call that it makes."""
    functools.update_wrapper(method, call, assigned=("__name__", "__doc__"))
    method.__qualname__ = f"{owner}.{call.__name__}"
    # The call's own return type is a `Call`, which users never see.
    signature = inspect.signature(call).replace(return_annotation=inspect.Signature.empty)
    method.__dict__["__signature__"] = signature
    return method


def _pem(source: FilePath | bytes, label: str) -> bytes:
    """The TLS library would take a wrong file for an empty one, and blame the server."""
    if isinstance(source, str) and "-----BEGIN" in source:
        # As a path, it would put a private key in the error's text.
        raise TypeError("PEM text must be given as bytes; a str is the path of a file")
    pem = source if isinstance(source, bytes) else Path(source).read_bytes()
    if f"{label}-----".encode() not in pem:
        where = "the bytes have" if isinstance(source, bytes) else f"{source} has"
        raise InvalidArgumentError(f"{where} no {label.lower()} in PEM form")
    # Windows editors put a byte-order mark first.
    return pem.removeprefix(b"\xef\xbb\xbf")
