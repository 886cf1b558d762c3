"""A client for the bloomgate membership-filter server, and its filter as a library.

    client = bloomgate.Client("127.0.0.1:50051")
    client.insert("seen", ["article-1"], scope="ann")
    client.contains("seen", ["article-1", "article-2"], scope="ann")  # [True, False]

`False` is certain. `True` means "maybe", and is wrong at the filter's false-positive rate.
"""

import pkgutil

from . import _native, errors, results
from ._native import merge_tokens
from ._types import Item, Items
from .async_client import AsyncClient, AsyncRebuild
from .client import Client, Rebuild
from .errors import (
    AbortedError,
    AlreadyExistsError,
    BadFileError,
    DeadlineExceededError,
    Error,
    FailedPreconditionError,
    InvalidArgumentError,
    NotFoundError,
    PermissionDeniedError,
    ResourceExhaustedError,
    UnauthenticatedError,
    UnavailableError,
    UnreachableError,
)
from .filter import Filter
from .screened import Screened

_native.set_classes({**vars(errors), **vars(results), "Screened": Screened})

# Code that protoc has generated is in `bloomgate.v1`, and must still be found beside this package.
__path__ = pkgutil.extend_path(__path__, __name__)
__version__ = _native.VERSION

__all__ = [
    "AbortedError",
    "AlreadyExistsError",
    "AsyncClient",
    "AsyncRebuild",
    "BadFileError",
    "Client",
    "DeadlineExceededError",
    "Error",
    "FailedPreconditionError",
    "Filter",
    "InvalidArgumentError",
    "Item",
    "Items",
    "NotFoundError",
    "PermissionDeniedError",
    "Rebuild",
    "ResourceExhaustedError",
    "Screened",
    "UnauthenticatedError",
    "UnavailableError",
    "UnreachableError",
    "merge_tokens",
]
