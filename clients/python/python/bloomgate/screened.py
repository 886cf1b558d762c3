"""The outcome of `screen`."""

from dataclasses import dataclass
from itertools import compress
from typing import Any, Generic, TypeVar

from . import _native
from ._types import Items, Mask
from .errors import Error, InvalidArgumentError

Answers = TypeVar("Answers", list[bool], Mask)


@dataclass(frozen=True, eq=False)
class Screened(Generic[Answers]):
    """Which candidates are ruled out, and which the exact store must be asked about."""

    filter: str
    """The filter's name."""
    candidates: list[Any]
    """The items that were screened."""
    maybe_present: Answers
    """A bool for each candidate. After an error they are all `True`, whatever the cap."""
    error: Error | None
    """Why the server gave no answer. Count it."""
    _cap: int | None = None

    @property
    def to_check(self) -> list[Any]:
        """The candidates to ask the exact store about.

        These are the "maybe"s. After an error, they are the first `max_fallthrough` candidates.
        """
        return list(compress(self.candidates, self.maybe_present))[: self._cap]

    def unseen(self, found: Items) -> list[Any]:
        """The candidates that are certainly unseen, in their order.

        `found` has those of `to_check` that the exact store holds. They are compared as keys, so
        `b"7"` finds `7`. Candidates past the cap are left out, since nothing is known of them.
        """
        seen, keys = set(_native.spell("found", found)), _native.spell("items", self.candidates)
        # Such as a store's 0 or 1 for each item, which would make every item unseen.
        if strangers := seen.difference(keys):
            raise InvalidArgumentError(f"found has {min(strangers)!r}, which is not a candidate")
        unchecked = set(keys[self._cap :]) if self._cap is not None else set()
        is_unseen = (key not in seen and key not in unchecked for key in keys)
        return list(compress(self.candidates, is_unseen))
