"""The types of arguments."""

import os
from collections.abc import Iterable
from datetime import datetime, timedelta
from typing import TYPE_CHECKING, Any, Literal, Protocol, SupportsIndex, TypeAlias

if TYPE_CHECKING:
    import numpy
    from numpy.typing import NDArray


class _NumPyArray(Protocol):
    def __array__(self) -> Any: ...


class _ArrowArray(Protocol):
    def __arrow_c_array__(self) -> Any: ...


class _ArrowStream(Protocol):
    def __arrow_c_stream__(self) -> Any: ...


Item: TypeAlias = str | bytes | SupportsIndex
"""An item or a scope. An integer is the same key as its decimal spelling."""

Column: TypeAlias = _NumPyArray | _ArrowArray | _ArrowStream
"""A NumPy or Arrow array, or a column of pandas or Polars."""

Items: TypeAlias = Iterable[Item] | Column
"""Items or scopes, in a list or any other iterable, or in a column."""

Mask: TypeAlias = "NDArray[numpy.bool_]"
Duration: TypeAlias = timedelta | float
Time: TypeAlias = datetime | float
Times: TypeAlias = Iterable[Time] | Column
Layout: TypeAlias = Literal["bloom", "slots"]
FilePath: TypeAlias = str | os.PathLike[str]
